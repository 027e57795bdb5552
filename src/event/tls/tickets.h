/* The keys of session tickets: from files, else from memcached, else weir's own, which change every hour.
 * The last two kinds live in rings that all loops share and that outlive a reload. */
#pragma once

#include "event/tls/settings.h"

#define TICKET_NAME_SIZE 16

struct ticket_key {
    uint8_t name[TICKET_NAME_SIZE];
    uint8_t aes[32], hmac[32];
    size_t size; /* of each of those two: 16 or 32 */
    uint64_t born;
};

/* Reads 48 or 80 bytes; false for any other length. */
bool ticket_key_parse(struct ticket_key *key, struct str bytes, bool in_nghttpx_order);
conf_setter ticket_set_key_file;

struct ticket_ring *ticket_ring_adopt(struct cycle *cycle, struct str name);
/* The first key seals. Any thread may call. */
void ticket_ring_replace(struct ticket_ring *ring, const struct ticket_key *keys, size_t count);

/* On a loop. */
struct ticket_key ticket_key_current(const struct cycle *cycle, const struct ssl_conf *conf);
bool ticket_key_find(const struct cycle *cycle, const struct ssl_conf *conf, const uint8_t name[TICKET_NAME_SIZE],
                     struct ticket_key *key, bool *is_current);

/* In ticket_feed.c: the first loop keeps a ring filled from memcached. */
conf_setter ticket_set_feed;
struct ticket_ring *ticket_feed_ring(const struct ticket_feed *feed);
void ticket_feeds_start(struct cycle *cycle);
void ticket_feeds_stop(struct cycle *cycle);
