/* Handing one response to the requests that wait for it. */
#include "http/cache/feed.h"

/* How far the slowest reader may fall behind a body that is not going to disk. */
#define WINDOW ((size_t)256 * 1024)

static void lock(const struct cache_bell *bell)
{
    pthread_mutex_lock(&bell->shard->lock);
}

static void unlock(const struct cache_bell *bell)
{
    pthread_mutex_unlock(&bell->shard->lock);
}

static void answer(struct cache_bell *bell)
{
    lock(bell);
    bell->is_ringing = false;
    unlock(bell);
    if (bell->is_open)
        bell->on_ring(bell);
    else
        http_release(bell->request);
}

static void answer_message(struct message *message)
{
    answer(CONTAINER_OF(message, struct cache_bell, message));
}

static void answer_defer(struct defer *defer)
{
    answer(CONTAINER_OF(defer, struct cache_bell, defer));
}

/* The rest of a bell's calls are made under the lock. */

static void open_bell(struct cache_bell *bell, struct cache_shard *shard)
{
    bell->shard = shard;
    bell->loop = loop_self();
    bell->message.run = answer_message;
    bell->defer.run = answer_defer;
    bell->is_open = true;
    http_hold(bell->request);
}

static void ring(struct cache_bell *bell)
{
    if (bell->is_ringing)
        return;
    bell->is_ringing = true;
    if (bell->loop == loop_self())
        loop_defer(&bell->defer);
    else
        loop_post(bell->loop, &bell->message);
}

/* A message cannot be called back, so one that is on its way inherits the hold. */
static void close_bell(struct cache_bell *bell)
{
    bell->is_open = false;
    if (!bell->is_ringing)
        http_release(bell->request);
}

static void attach(struct cache_feed *feed, struct cache_reader *reader)
{
    open_bell(&reader->bell, feed->bell.shard);
    reader->feed = feed;
    reader->head = feed->head ? entry_hold(feed->head) : NULL;
    chain_share(&reader->body, &feed->so_far);
    list_append(&feed->readers, &reader->link);
}

static void dismiss(struct cache_reader *reader, enum feed_outcome outcome)
{
    link_remove(&reader->link);
    reader->feed = NULL;
    reader->outcome = outcome;
    ring(&reader->bell);
}

static bool is_joinable(const struct cache_feed *feed, const struct cache_feed *wanted, struct feed_terms terms)
{
    if (!digest_eq(&feed->digest, &wanted->digest) || feed->is_purged || (feed->is_private && !feed->is_saving) ||
        feed->purge_serial < wanted->purge_serial || !str_eq(feed->key, wanted->key))
        return false;
    if (terms.manner == FEED_UNLESS_ANY)
        return !feed->is_private;
    return feed->is_saving || (terms.manner == FEED_UNLESS_ACTIVE && clock_now() < feed->active_at + terms.most_idle);
}

static enum feed_claim claim(struct cache_shard *shard, struct cache_feed *feed, struct cache_reader *reader,
                             struct feed_terms terms)
{
    LIST_FOR(other, &shard->fills, struct cache_feed, link) {
        if (terms.manner == FEED_ALONE || !is_joinable(other, feed, terms))
            continue;
        if (terms.manner == FEED_UNLESS_ANY)
            return FEED_TAKEN;
        attach(other, reader);
        return FEED_JOINED;
    }
    if (terms.version && *terms.version != shard->version)
        return FEED_OUTDATED;
    open_bell(&feed->bell, shard);
    feed->active_at = clock_now();
    list_prepend(&shard->fills, &feed->link);
    attach(feed, reader);
    reader->streams = true;
    return FEED_STARTED;
}

enum feed_claim feed_claim(struct cache_zone *zone, struct cache_feed *feed, struct cache_reader *reader,
                           struct feed_terms terms)
{
    struct cache_shard *shard = zone_shard(zone, &feed->digest);

    pthread_mutex_lock(&shard->lock);
    enum feed_claim result = claim(shard, feed, reader, terms);

    pthread_mutex_unlock(&shard->lock);
    return result;
}

bool feed_exists(struct cache_zone *zone, const struct cache_digest *digest)
{
    struct cache_shard *shard = zone_shard(zone, digest);
    bool exists = false;

    pthread_mutex_lock(&shard->lock);
    LIST_FOR(feed, &shard->fills, struct cache_feed, link)
        exists |= digest_eq(&feed->digest, digest) && !feed->is_private;
    pthread_mutex_unlock(&shard->lock);
    return exists;
}

bool feed_purge(struct cache_zone *zone, const struct cache_digest *digest, struct str key)
{
    struct cache_shard *shard = zone_shard(zone, digest);
    bool found = false;

    pthread_mutex_lock(&shard->lock);
    LIST_FOR(feed, &shard->fills, struct cache_feed, link)
        if (str_eq(feed->key, key))
            feed->is_purged = found = true;
    pthread_mutex_unlock(&shard->lock);
    return found;
}

void feed_share_head(struct cache_feed *feed, struct cache_entry *head)
{
    lock(&feed->bell);
    feed->head = entry_hold(head);
    feed->active_at = clock_now();
    LIST_FOR(reader, &feed->readers, struct cache_reader, link) {
        reader->head = entry_hold(head);
        ring(&reader->bell);
    }
    unlock(&feed->bell);
}

void feed_add(struct cache_feed *feed, const struct chain *more, struct chain *so_far)
{
    lock(&feed->bell);
    chain_clear(&feed->so_far);
    chain_move_all(&feed->so_far, so_far);
    if (feed->head)
        feed->active_at = clock_now();
    LIST_FOR(reader, &feed->readers, struct cache_reader, link) {
        /* Parts of one file join into one span this way. */
        CHAIN_FOR(span, more) {
            if (span->ptr)
                chain_add_memory(&reader->body, span->block, str_of(span->ptr, span->len));
            else
                chain_add_file(&reader->body, span->block, span->offset, span->len);
        }
        if (reader->streams)
            ring(&reader->bell);
    }
    unlock(&feed->bell);
}

void feed_make_private(struct cache_feed *feed)
{
    lock(&feed->bell);
    feed->is_private = true;
    LIST_FOR(reader, &feed->readers, struct cache_reader, link)
        if (!reader->streams)
            dismiss(reader, FEED_UNSHARED);
    unlock(&feed->bell);
}

void feed_mark_saving(struct cache_feed *feed)
{
    lock(&feed->bell);
    feed->is_saving = true;
    unlock(&feed->bell);
}

enum feed_demand feed_demand(struct cache_feed *feed)
{
    lock(&feed->bell);
    enum feed_demand demand = list_is_empty(&feed->readers) ? DEMAND_NONE : DEMAND_MORE;

    LIST_FOR(reader, &feed->readers, struct cache_reader, link)
        if (reader->body.len >= WINDOW)
            demand = DEMAND_LATER;
    feed->is_stalled = demand == DEMAND_LATER;
    unlock(&feed->bell);
    return demand;
}

void feed_end(struct cache_feed *feed, enum feed_outcome outcome)
{
    struct chain so_far = {0};

    lock(&feed->bell);
    link_remove(&feed->link);
    LIST_FOR(reader, &feed->readers, struct cache_reader, link)
        dismiss(reader, outcome);
    chain_move_all(&so_far, &feed->so_far);
    close_bell(&feed->bell);
    unlock(&feed->bell);
    chain_clear(&so_far);
    entry_release(feed->head);
}

struct feed_news reader_look(struct cache_reader *reader)
{
    lock(&reader->bell);
    const struct cache_feed *feed = reader->feed;
    struct feed_news news = {reader->outcome, reader->head, feed ? feed->active_at : 0, feed && feed->is_saving};

    unlock(&reader->bell);
    return news;
}

bool reader_start_streaming(struct cache_reader *reader)
{
    lock(&reader->bell);
    bool streams = reader->streams = reader->feed != NULL;

    unlock(&reader->bell);
    return streams;
}

static void take_body(struct cache_reader *reader, struct chain *body)
{
    chain_move_all(body, &reader->body);
    if (reader->feed && reader->feed->is_stalled)
        ring(&reader->feed->bell);
}

enum feed_outcome reader_take(struct cache_reader *reader, struct chain *body)
{
    lock(&reader->bell);
    enum feed_outcome outcome = reader->outcome;

    take_body(reader, body);
    unlock(&reader->bell);
    return outcome;
}

void reader_leave(struct cache_reader *reader)
{
    struct chain body = {0};

    if (!reader->bell.is_open)
        return;
    lock(&reader->bell);
    take_body(reader, &body);
    link_remove(&reader->link);
    reader->feed = NULL;
    close_bell(&reader->bell);
    unlock(&reader->bell);
    chain_clear(&body);
    entry_release(reader->head);
}
