/* One fetch feeding many requests, on any loops. The shard's lock guards a feed and its readers. Both live in
 * their requests' pools, and each is used through these calls on its own loop. */
#pragma once

#include "http/cache/zone.h"
#include "http/request.h"

/* Calls `on_ring` on its owner's loop, from the top of the stack. It holds the request while it is open. */
struct cache_bell {
    void (*on_ring)(struct cache_bell *bell);
    struct http_request *request;
    struct cache_shard *shard;
    struct loop *loop;
    struct message message;
    struct defer defer;
    bool is_open, is_ringing;
};

enum feed_outcome {
    FEED_PENDING,
    FEED_STORED,   /* the response is in the cache */
    FEED_UNSHARED, /* it is whole for those who stream it, and nobody else may have it */
    FEED_FAILED,
};

struct cache_feed {
    /* Set by the owner before feed_claim(). */
    struct cache_bell bell; /* rings when readers have caught up */
    struct cache_digest digest;
    struct str key;
    uint64_t purge_serial;

    atomic_bool is_purged;
    struct link link;
    struct list readers;
    struct cache_entry *head;
    struct chain so_far;
    uint64_t active_at;
    bool is_saving, is_private, is_stalled;
};

struct cache_reader {
    struct cache_bell bell; /* rings when there is news */
    struct cache_feed *feed;
    struct link link;
    struct cache_entry *head;
    struct chain body;
    enum feed_outcome outcome;
    bool streams;
};

enum feed_manner {
    FEED_ALONE,         /* start a feed whatever others do */
    FEED_UNLESS_SAVING, /* join one only if all that it has left to do is to save */
    FEED_UNLESS_ACTIVE, /* join one that has not been idle for too long */
    FEED_UNLESS_ANY,    /* do nothing if there is one */
};

struct feed_terms {
    enum feed_manner manner;
    uint64_t most_idle;
    const uint64_t *version; /* unless NULL, do nothing if the shard has stored anything since */
};

enum feed_claim { FEED_STARTED, FEED_JOINED, FEED_TAKEN, FEED_OUTDATED };

/* Starts `feed` with `reader` as its first, or has `reader` join another for the same file. */
enum feed_claim feed_claim(struct cache_zone *zone, struct cache_feed *feed, struct cache_reader *reader,
                           struct feed_terms terms);
/* Whether one may yet give the file a fresh response. */
bool feed_exists(struct cache_zone *zone, const struct cache_digest *digest);
/* Keeps the feeds of this key from being stored or joined. Returns whether there were any. */
bool feed_purge(struct cache_zone *zone, const struct cache_digest *digest, struct str key);

/* The owner's side. */

/* Lets readers begin to stream. */
void feed_share_head(struct cache_feed *feed, struct cache_entry *head);
/* Gives `more` to the readers, and takes `so_far`, all of the body until now, for those who join later. */
void feed_add(struct cache_feed *feed, const struct chain *more, struct chain *so_far);
/* Releases the readers that do not stream, and admits no more until it is saving. */
void feed_make_private(struct cache_feed *feed);
void feed_mark_saving(struct cache_feed *feed);

enum feed_demand { DEMAND_NONE, DEMAND_LATER, DEMAND_MORE };

/* Whether anybody reads the body, and is ready for more. After DEMAND_LATER, the bell rings. */
enum feed_demand feed_demand(struct cache_feed *feed);
void feed_end(struct cache_feed *feed, enum feed_outcome outcome);

/* A reader's side. */

struct feed_news {
    enum feed_outcome outcome;
    struct cache_entry *head; /* the reader's until it leaves; NULL if none is shared */
    uint64_t active_at;
    bool is_saving;
};

struct feed_news reader_look(struct cache_reader *reader);
/* Returns false if the feed is over. */
bool reader_start_streaming(struct cache_reader *reader);
enum feed_outcome reader_take(struct cache_reader *reader, struct chain *body);
/* It may be called twice. A reader is not used again. */
void reader_leave(struct cache_reader *reader);
