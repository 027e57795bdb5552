/* One request's dealings with a cache, and what the files that handle requests say to each other.
 * All of it runs on the request's loop. */
#pragma once

#include "http/cache/conf.h"
#include "http/cache/control.h"
#include "http/cache/feed.h"

/* It lives in the request's pool, at f->cache. */
struct cache_query {
    struct fetch *f;
    const struct cache_conf *conf;
    const struct cache *cache;
    struct str key;
    struct cache_control wishes; /* the request's directives, under RFC 9111 */
    enum cache_status status;
    unsigned epoch; /* the request's: once that moves on, the response is not the cache's */

    /* Where the lookup has got to. */
    struct cache_digest primary, digest;
    struct str variant; /* that `digest` stands for; absent at the primary */
    uint64_t family;
    uint64_t purge_serial, purges_retired, purge_count, version; /* from before the index was asked */
    unsigned error;                                              /* a cached failure */
    struct cache_entry *entry;                                   /* it lasts as long as the request */
    struct block *holder;                                        /* of its body, where that is not the entry itself */

    /* Waiting and streaming. */
    struct http_producer producer;
    struct http_hook end;
    struct timer timer;
    struct loading *loading;
    struct cache_reader *reader;

    struct cache_fill *fill; /* its own */
    uint64_t waits_until;
    unsigned lookups;

    unsigned forwarded_status; /* what the backend answered */
    bool is_update;            /* a background update */
    bool is_released;          /* it does not wait for others' fetches */
    bool stores_nothing;       /* it fetches for itself alone, and has its entry only to fall back on */
    bool is_streaming, is_collapsed, is_stored, is_from_entry, invalidates;
};

static inline struct cache_query *cache_query_of(const struct http_request *r)
{
    return r->fetch ? r->fetch->cache : NULL;
}

/* lookup.c */

/* The module's `fetch_cache`. */
bool cache_take_fetch(struct fetch *f);
void cache_look_up(struct cache_query *q);

/* miss.c */

/* There is no fresh entry: answers with a stale one, waits for another's fetch, or asks the backend. */
void cache_miss(struct cache_query *q);
/* Whether the request was made by cache_miss() to update an entry. */
bool cache_is_update(const struct http_request *r);

/* serve.c */

/* Makes the query the request's producer. */
void cache_wait(struct cache_query *q);
/* Ends whatever it waits for, and leaves its feed. */
void cache_stop_waiting(struct cache_query *q);
/* Answers with q->entry, or with its body under another head. */
void cache_serve(struct cache_query *q, enum cache_status status, const struct response_head *head);
/* Answers with f->response, and with the body that q->reader is fed. */
void cache_stream(struct cache_query *q);
void cache_stream_more(struct cache_query *q);

/* fill.c */

/* As feed_claim(). If the feed is the query's own, the fetch is started. */
enum feed_claim cache_fill(struct cache_query *q, struct feed_terms terms);
/* The fill's own request has ended or been redirected. */
void cache_fill_orphaned(struct cache_fill *fill);

/* purge.c */

/* Answers a request that *_cache_purge has picked out. */
void cache_purge(struct cache_query *q);
/* The handler of "*_cache_purge ZONE KEY". */
int cache_purge_handler(struct http_request *r);
/* Makes a file unusable now, and removes it soon. */
void cache_discard(struct cache_zone *zone, const struct cache_digest *digest);

/* standard.c */

int cache_standard_filter(struct http_request *r);
