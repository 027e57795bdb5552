/* A request that found nothing fresh: whether it takes what is stale, waits for another's fetch, or makes its own. */
#include "http/cache/index.h"
#include "http/cache/policy.h"
#include "http/modules/range.h"
#include "http/proxy/relay.h"
#include "http/subrequest.h"

/* A lookup is repeated when its shard has changed under it, but not for ever. */
#define MOST_CAREFUL_LOOKUPS 4

static const char update_mark;

bool cache_is_update(const struct http_request *r)
{
    return context_data(&r->ctx, &update_mark) != NULL;
}

static void start_update(const struct cache_query *q)
{
    struct http_request *r = q->f->r;
    struct http_request *update = http_subrequest(r, POOL_NEW(r->ctx.pool, struct http_subrequest), r->uri, r->args,
                                                  SUBREQUEST_CLONE | SUBREQUEST_BACKGROUND);

    if (update) {
        update->header_only = true;
        context_add_data(&update->ctx, &update_mark, 0);
    }
}

static void fetch_or_wait(struct cache_query *q, bool takes_stale);

static void pass_by(struct cache_query *q)
{
    cache_stop_waiting(q);
    q->stores_nothing = true;
    if (q->is_update)
        http_abort(q->f->r, STATUS_CLIENT_GONE);
    else if (q->entry)
        fetch_or_wait(q, false);
    else
        relay_start(q->f);
}

static bool range_is_too_far(const struct cache_query *q)
{
    if (!q->conf->max_range.is_set || q->is_update || !fields_has(&q->f->r->in.fields, FIELD_RANGE))
        return false;
    int64_t first = http_range_first_byte(q->f->r);

    return first < 0 || first >= q->conf->max_range.offset;
}

static bool is_worth_storing(struct cache_query *q)
{
    if (control_has(&q->wishes, CONTROL_NO_STORE))
        return false;
    if (q->status == CACHE_BYPASS)
        return true;
    if (!q->entry && !q->waits_until && q->conf->min_uses > 1 &&
        index_count_miss(q->cache->zone, &q->digest) < q->conf->min_uses)
        return false;
    return !range_is_too_far(q);
}

static void look_again(struct cache_query *q)
{
    cache_stop_waiting(q);
    cache_look_up(q);
}

static void stream_from(struct cache_query *q, struct cache_entry *head)
{
    block_release_with(block_hold(&head->block), q->f->r->ctx.pool);
    timer_stop(&q->timer);
    q->entry = head;
    q->status = CACHE_HIT;
    q->is_from_entry = true;
    q->f->response = &head->meta.head;
    cache_stream(q);
}

/* A waiter looks at the feed that it has joined. */
static void watch(struct cache_query *q)
{
    struct feed_news news = reader_look(q->reader);
    uint64_t ages_at = news.active_at + q->conf->lock_age, now = clock_now();

    if (news.outcome != FEED_PENDING) {
        q->is_released |= news.outcome == FEED_UNSHARED;
        look_again(q);
    } else if (news.head && policy_is_fresh(q, &news.head->meta) && policy_suits(q, &news.head->meta)) {
        if (reader_start_streaming(q->reader))
            stream_from(q, news.head);
    } else if (now >= q->waits_until) {
        log_error(&q->f->r->ctx.log, LEVEL_INFO, 0, "cache lock timeout");
        q->is_collapsed = false;
        pass_by(q);
    } else if (now >= ages_at && !news.is_saving) {
        look_again(q);
    } else {
        timer_set(&q->timer, (ages_at > now ? MIN(ages_at, q->waits_until) : q->waits_until) - now);
    }
}

static void on_timer(struct timer *timer)
{
    watch(CONTAINER_OF(timer, struct cache_query, timer));
}

struct waiter {
    struct cache_reader reader;
    struct cache_query *query;
};

static void on_news(struct cache_bell *bell)
{
    struct cache_query *q = CONTAINER_OF(bell, struct waiter, reader.bell)->query;

    if (q->is_streaming)
        cache_stream_more(q);
    else if (!q->fill)
        watch(q);
}

static enum feed_manner manner_of(const struct cache_query *q, bool takes_stale)
{
    if (takes_stale || q->is_update)
        return FEED_UNLESS_ANY;
    if (q->status == CACHE_BYPASS || q->is_released || q->stores_nothing || control_has(&q->wishes, CONTROL_NO_CACHE))
        return FEED_ALONE;
    return q->conf->lock ? FEED_UNLESS_ACTIVE : FEED_UNLESS_SAVING;
}

static void fetch_or_wait(struct cache_query *q, bool takes_stale)
{
    struct waiter *waiter = POOL_NEW(q->f->r->ctx.pool, struct waiter);
    struct feed_terms terms = {manner_of(q, takes_stale), q->conf->lock_age};

    *waiter = (struct waiter){{.bell = {on_news, q->f->r}}, q};
    q->reader = &waiter->reader;
    q->is_collapsed = false;
    if (!q->waits_until)
        q->waits_until = clock_now() + q->conf->lock_timeout;
    if (terms.manner != FEED_ALONE && q->lookups < MOST_CAREFUL_LOOKUPS)
        terms.version = &q->version;
    switch (cache_fill(q, terms)) {
    case FEED_STARTED:
        break;
    case FEED_JOINED:
        q->is_collapsed = true;
        q->timer.fire = on_timer;
        timer_set(&q->timer, 0);
        break;
    case FEED_TAKEN:
        if (q->is_update)
            pass_by(q);
        else
            cache_serve(q, CACHE_UPDATING, NULL);
        break;
    case FEED_OUTDATED:
        look_again(q);
        break;
    }
}

void cache_miss(struct cache_query *q)
{
    bool takes_stale = q->entry && !q->is_update && policy_allows_stale(q, &q->entry->meta, ON_UPDATING);

    if (q->status != CACHE_BYPASS)
        q->status = q->entry ? CACHE_EXPIRED : CACHE_MISS;
    if (takes_stale && feed_exists(q->cache->zone, &q->digest)) {
        cache_serve(q, CACHE_UPDATING, NULL);
    } else if (takes_stale && (q->conf->background_update || q->conf->rfc9111)) {
        start_update(q);
        cache_serve(q, CACHE_STALE, NULL);
    } else if (control_has(&q->wishes, CONTROL_ONLY_IF_CACHED)) {
        http_fail(q->f->r, 504);
    } else if (is_worth_storing(q)) {
        fetch_or_wait(q, takes_stale);
    } else {
        pass_by(q);
    }
}
