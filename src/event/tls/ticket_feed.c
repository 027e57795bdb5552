/* Polls memcached for the ticket keys that several machines share, in nghttpx's record format. */
#include "event/client_hello.h"
#include "event/tls/material.h"
#include "event/tls/memcached.h"
#include "event/tls/tickets.h"

#define RECORD_KEY "nghttpx:tls-ticket-key"
#define RECORD_VERSION "\0\0\0\1"
#define MAX_KEYS 64
#define RETRY_MS 1000

struct ticket_feed {
    struct memcached *memcached;
    struct ticket_ring *ring;
    int64_t interval, retries, max_fails;
    size_t key_size; /* 0 for either */

    /* The first loop's. */
    struct timer timer;
    struct memcached_get get;
    int64_t tries, fails;
};

static bool read_parameter(struct ticket_feed *feed, struct str arg)
{
    if (str_skip(&arg, "interval=")) {
        feed->interval = conf_parse_msec(arg);
        return feed->interval > 0;
    }
    if (str_skip(&arg, "retries=")) {
        feed->retries = str_to_number(arg);
        return feed->retries >= 0;
    }
    if (str_skip(&arg, "max_fails=")) {
        feed->max_fails = str_to_number(arg);
        return feed->max_fails > 0;
    }
    if (str_is(arg, "cipher=aes-128-cbc"))
        feed->key_size = 48;
    else if (str_is(arg, "cipher=aes-256-cbc"))
        feed->key_size = 80;
    else
        return false;
    return true;
}

bool ticket_set_feed(struct conf *cf, void *field)
{
    struct ticket_feed **result = field;
    *result = NULL;
    if (cf->count == 1 && str_is(cf->args[0], "off"))
        return true;
    struct ticket_feed *feed = POOL_NEW(cf->pool, struct ticket_feed);
    *feed = (struct ticket_feed){.interval = 600000, .retries = 3, .max_fails = 2};
    str_array others = {0};
    feed->memcached = memcached_load(cf, &others);
    if (!feed->memcached)
        return false;
    ARRAY_FOR(arg, &others)
        if (!read_parameter(feed, *arg))
            return conf_invalid(cf, *arg);
    feed->ring = ticket_ring_adopt(cf->cycle, pool_join(cf->pool, STR("memcached "), cf->args[0]));
    *ARRAY_PUSH(cf->pool, &tls_load_of(cf)->ticket_feeds) = *result = feed;
    return true;
}

struct ticket_ring *ticket_feed_ring(const struct ticket_feed *feed)
{
    return feed->ring;
}

/* The version, and then pairs of a 16-bit length and a key. */
static bool take_record(const struct ticket_feed *feed, struct str record)
{
    struct ticket_key keys[MAX_KEYS];
    size_t count = 0;
    bool ok = str_starts(record, STR(RECORD_VERSION));
    for (record = str_drop(record, sizeof(RECORD_VERSION) - 1); ok && record.len && count < MAX_KEYS; count++) {
        size_t len = tls_number(str_take(record, 2));
        ok = record.len >= len + 2 && (!feed->key_size || len == feed->key_size) &&
             ticket_key_parse(&keys[count], str_of(record.ptr + 2, len), true);
        record = str_drop(record, len + 2);
    }
    if (ok && count)
        ticket_ring_replace(feed->ring, keys, count);
    explicit_bzero(keys, sizeof(keys));
    return ok && count;
}

static void on_record(struct memcached_get *get, enum memcached_result result, struct str value)
{
    struct ticket_feed *feed = CONTAINER_OF(get, struct ticket_feed, get);
    const char *name = memcached_name(feed->memcached);
    if (result == MEMCACHED_FAILED && feed->tries++ < feed->retries) {
        timer_set(&feed->timer, (uint64_t)MIN(RETRY_MS * feed->tries, feed->interval));
        return;
    }
    feed->tries = 0;
    timer_set(&feed->timer, (uint64_t)feed->interval);
    if (result == MEMCACHED_FOUND && take_record(feed, value)) {
        log_error(NULL, LEVEL_INFO, 0, "took ticket keys from memcached %s", name);
        feed->fails = 0;
        return;
    }
    log_error(NULL, LEVEL_WARN, 0, "memcached %s gave %s ticket keys", name,
              result == MEMCACHED_FOUND ? "malformed" : "no");
    if (++feed->fails == feed->max_fails) {
        ticket_ring_replace(feed->ring, NULL, 0);
        log_error(NULL, LEVEL_WARN, 0, "tickets use this machine's own keys until memcached %s has some", name);
    }
}

static void poll_record(struct timer *timer)
{
    struct ticket_feed *feed = CONTAINER_OF(timer, struct ticket_feed, timer);
    if (!memcached_get(feed->memcached, STR(RECORD_KEY), &feed->get, on_record))
        on_record(&feed->get, MEMCACHED_FAILED, STR_NULL);
}

void ticket_feeds_start(struct cycle *cycle)
{
    ARRAY_FOR(feed, &tls_loaded(cycle)->ticket_feeds) {
        (*feed)->timer.fire = poll_record;
        timer_set(&(*feed)->timer, 0);
    }
}

void ticket_feeds_stop(struct cycle *cycle)
{
    ARRAY_FOR(feed, &tls_loaded(cycle)->ticket_feeds) {
        timer_stop(&(*feed)->timer);
        memcached_cancel(&(*feed)->get);
    }
}
