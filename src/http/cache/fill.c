/* A fetch that fills the cache. It runs on the request that started it, and holds that request's memory so as to
 * go on after the client has left or been answered. */
#include "event/work.h"
#include "http/cache/disk.h"
#include "http/cache/index.h"
#include "http/cache/policy.h"
#include "http/cache/spool.h"
#include "http/proxy/relay.h"
#include "os/random.h"

#include <errno.h>

#define CLIENT_CONDITIONS                                                                                              \
    (FIELD_BIT(FIELD_IF_MODIFIED_SINCE) | FIELD_BIT(FIELD_IF_UNMODIFIED_SINCE) | FIELD_BIT(FIELD_IF_NONE_MATCH) |      \
     FIELD_BIT(FIELD_IF_MATCH) | FIELD_BIT(FIELD_RANGE) | FIELD_BIT(FIELD_IF_RANGE))

struct cache_fill {
    struct cache_feed feed;
    struct cache_query *query;
    struct cache_zone *zone;
    struct link link;         /* among the fills of its main request */
    struct block *stale_body; /* the body that a 304 would confirm */
    struct str records;
    int64_t announced_len;
    uint64_t received, fed;
    struct cache_spool spool;
    struct cache_saving saving;
    struct work work;
    bool has_client, has_validators, is_shared, is_unsaved, is_saved, is_saving, is_over;
};

/* What a main request needs to stop its fills when its cycle runs out of time. */
struct family {
    struct list fills;
    void (*abort)(struct context *ctx);
};

static struct cache_fill *fill_of(const struct fetch *f)
{
    return ((const struct cache_query *)f->cache)->fill;
}

static void finish(struct cache_fill *fill, enum feed_outcome outcome)
{
    if (fill->is_over)
        return;
    fill->is_over = true;
    link_remove(&fill->link);
    spool_close(&fill->spool);
    block_release(fill->stale_body);
    entry_release(fill->saving.entry);
    feed_end(&fill->feed, outcome);
}

static void give_up(struct cache_fill *fill)
{
    if (fill->is_saving || fill->is_over)
        return;
    fetch_cancel(fill->query->f);
    finish(fill, FEED_FAILED);
}

static void abort_family(struct context *ctx)
{
    struct family *family = context_data(ctx, &http_cache_module);

    LIST_FOR(fill, &family->fills, struct cache_fill, link)
        give_up(fill);
    family->abort(ctx);
}

static void join_family(struct cache_fill *fill, struct context *ctx)
{
    struct family *family = context_data(ctx, &http_cache_module);

    if (!family) {
        family = context_add_data(ctx, &http_cache_module, sizeof *family);
        family->abort = ctx->abort;
        ctx->abort = abort_family;
    }
    list_append(&family->fills, &fill->link);
}

void cache_fill_orphaned(struct cache_fill *fill)
{
    const struct fetch *f = fill->query->f;

    fill->has_client = false;
    /* Without all of the request there is no going on, and without a disk there may be no reason to. */
    if (!f->started || fill->query->stores_nothing || (f->streams_body && !f->body_sent) ||
        (fill->is_unsaved && !fill->is_over && feed_demand(&fill->feed) == DEMAND_NONE))
        give_up(fill);
}

/* Gives the readers what has been spooled. */
static void feed_spooled(struct cache_fill *fill)
{
    struct chain more = {0}, so_far = {0};

    spool_read(&fill->spool, fill->fed, &more);
    spool_read(&fill->spool, 0, &so_far);
    fill->fed = fill->spool.len;
    feed_add(&fill->feed, &more, &so_far);
    chain_clear(&more);
}

static void run_save(struct work *work)
{
    struct cache_fill *fill = CONTAINER_OF(work, struct cache_fill, work);

    fill->is_saved = disk_save(fill->zone, &fill->saving);
}

/* The end of the body has been held back until now, so a client that has it all knows that it is stored. */
static void end_save(struct work *work)
{
    struct cache_fill *fill = CONTAINER_OF(work, struct cache_fill, work);

    if (fill->is_saved && !fill->saving.is_refresh)
        zone_count(fill->zone, fill->query->status, COUNT_RESPONSES_WRITTEN, fill->spool.len);
    feed_spooled(fill);
    finish(fill, fill->is_saved && fill->is_shared ? FEED_STORED : FEED_UNSHARED);
}

static void save(struct cache_fill *fill, struct cache_body body, const struct block *file)
{
    fill->is_saving = true;
    fill->saving.entry = entry_create(fill->records, body);
    fill->saving.body_fd = file ? file->fd : -1;
    fill->saving.is_purged = &fill->feed.is_purged;
    fill->work = (struct work){run_save, end_save};
    feed_mark_saving(&fill->feed);
    if (!fill->saving.entry || !work_submit(&fill->work))
        end_save(&fill->work);
}

static void pace(struct cache_bell *bell)
{
    struct cache_fill *fill = CONTAINER_OF(bell, struct cache_fill, feed.bell);
    enum feed_demand demand = fill->is_unsaved ? feed_demand(&fill->feed) : DEMAND_MORE;

    if (demand == DEMAND_NONE)
        give_up(fill);
    else
        fetch_pause(fill->query->f, demand == DEMAND_LATER);
}

/* Nobody reads it, and it would be evicted at once. This also ends a body that has no end. */
static bool is_in_vain(struct cache_fill *fill)
{
    return fill->spool.len > (uint64_t)fill->query->cache->limits.max_size && feed_demand(&fill->feed) == DEMAND_NONE;
}

static void on_body(struct fetch *f, struct chain *body, bool last)
{
    struct cache_fill *fill = fill_of(f);
    struct chain none = {0};

    fill->received += body->len;
    if (fill->announced_len >= 0 &&
        (last ? fill->received != (uint64_t)fill->announced_len : fill->received > (uint64_t)fill->announced_len)) {
        log_error(&f->r->ctx.log, LEVEL_ERROR, 0, "upstream sent a body that does not match its Content-Length");
        give_up(fill);
        return;
    }
    if (!fill->is_unsaved && !spool_append(&fill->spool, body)) {
        zone_complain(fill->zone, errno, "writing in", fill->spool.directory);
        fill->is_unsaved = true;
        feed_make_private(&fill->feed);
    }
    if (fill->is_unsaved) {
        feed_add(&fill->feed, body, &none);
        if (last)
            finish(fill, FEED_UNSHARED);
        else
            pace(&fill->feed.bell);
    } else if (last) {
        save(fill, spool_body(&fill->spool), fill->spool.file);
    } else if (is_in_vain(fill)) {
        give_up(fill);
    } else {
        feed_spooled(fill);
    }
    chain_clear(body);
}

/* Decides whether a response with this head is stored. If so, it notes the records and who may have it. */
static bool admit(struct cache_fill *fill, struct cache_meta *meta)
{
    const struct cache_query *q = fill->query;
    struct context *ctx = &q->f->r->ctx;

    if (!policy_judge(q, meta) || templates_any_true(&q->conf->no_cache, ctx))
        return false;
    meta->key = q->key;
    meta->tags = q->conf->tags ? template_eval(q->conf->tags, ctx) : STR_NULL;
    meta->purge_serial = q->purge_serial;
    meta->family = q->family || !meta->vary.len ? q->family : random_fast();
    fill->is_shared = clock_wall_ms() < meta->expires;
    if (!fill->is_shared)
        feed_make_private(&fill->feed);
    return true;
}

/* The answer is an entry that was there before, so the first client needs no more from the feed. */
static void serve_kept(struct cache_fill *fill, enum cache_status status, const struct response_head *head)
{
    if (!fill->has_client)
        return;
    cache_stop_waiting(fill->query);
    cache_serve(fill->query, status, head);
}

static void refresh(struct cache_fill *fill)
{
    struct cache_query *q = fill->query;
    struct fetch *f = q->f;
    const struct cache_meta *stale = &q->entry->meta;
    struct response_head *head = POOL_NEW(f->r->ctx.pool, struct response_head);

    fetch_cancel(f);
    *head = stale->head;
    head->fields = policy_updated_fields(q, &stale->head.fields, &f->response->fields);
    f->response = head;
    struct cache_meta meta = {.head = *head, .flags = stale->flags & ENTRY_FROM_HEAD};

    if (admit(fill, &meta)) {
        if (!q->conf->rfc9111)
            meta.head = stale->head;
        fill->records = entry_encode(&meta, f->r->ctx.pool);
        fill->saving = (struct cache_saving){q->digest, .is_refresh = true};
        save(fill, q->entry->body, fill->stale_body);
    } else {
        finish(fill, FEED_UNSHARED);
    }
    serve_kept(fill, CACHE_REVALIDATED, q->conf->rfc9111 ? head : NULL);
}

static bool falls_back(struct cache_fill *fill, unsigned condition)
{
    const struct cache_query *q = fill->query;

    if (!q->entry || !policy_allows_stale(q, &q->entry->meta, condition))
        return false;
    /* The waiters are released together, or each would learn of the failure only after the one before. */
    fetch_cancel(q->f);
    finish(fill, FEED_UNSHARED);
    serve_kept(fill, CACHE_STALE, NULL);
    return true;
}

/* The response is for the first client alone. */
static void hand_over(struct cache_fill *fill, bool last)
{
    struct cache_query *q = fill->query;
    struct fetch *f = q->f;

    cache_stop_waiting(q);
    finish(fill, FEED_UNSHARED);
    if (!fill->has_client || q->is_update) {
        fetch_cancel(f);
        if (fill->has_client)
            http_abort(f->r, f->response->status);
        return;
    }
    relay_attach(f);
    f->sink = &relay_sink;
    relay_sink.on_head(f, last);
}

/* A waiter that has begun to stream cannot turn to another fetch. So where a slow fetch is meant to be overtaken,
 * a body that nothing but the backend's closing delimits is shared only once it is whole. */
static bool may_stream_to_waiters(const struct cache_query *q, const struct response_head *response)
{
    return response->content_length >= 0 || fields_has(&response->fields, FIELD_TRANSFER_ENCODING) ||
           q->conf->lock_age >= q->conf->lock_timeout;
}

static void start_storing(struct cache_fill *fill, const struct cache_meta *meta)
{
    struct cache_query *q = fill->query;
    const struct fetch *f = q->f;
    bool has_body = !(meta->flags & ENTRY_FROM_HEAD) && meta->head.status != 204;

    q->is_stored = true;
    fill->records = entry_encode(meta, f->r->ctx.pool);
    /* A response that varies otherwise than its primary does takes the primary's place. */
    fill->saving.digest = q->variant.ptr && str_eq(q->variant, meta->variant) ? q->digest : q->primary;
    fill->announced_len = has_body ? meta->head.content_length : LENGTH_UNKNOWN;
    spool_open(&fill->spool, q->cache->uses_temp_path ? f->conf->temp_path.ptr : q->cache->path.ptr,
               fill->announced_len);
    if (!fill->is_shared || !may_stream_to_waiters(q, f->response))
        return;
    struct cache_entry *head = entry_create(fill->records, (struct cache_body){0});

    if (head)
        feed_share_head(&fill->feed, head);
    entry_release(head);
}

static void on_head(struct fetch *f, bool last)
{
    struct cache_fill *fill = fill_of(f);
    struct cache_query *q = fill->query;
    struct cache_meta meta = {.head = *f->response, .flags = f->request.method == METHOD_HEAD ? ENTRY_FROM_HEAD : 0};
    struct chain none = {0};

    q->forwarded_status = f->response->status;
    if (f->response->status == 304 && fill->has_validators) {
        refresh(fill);
        return;
    }
    if (falls_back(fill, fetch_condition_of(f->response->status)))
        return;
    meta.head.fields = policy_stored_fields(q, &f->response->fields);
    if (q->stores_nothing || !relay_may_keep(f) || !admit(fill, &meta)) {
        hand_over(fill, last);
        return;
    }
    start_storing(fill, &meta);
    if (last)
        on_body(f, &none, true);
    if (fill->has_client)
        cache_stream(q);
}

static void on_failure(struct fetch *f, struct fetch_failure failure)
{
    struct cache_fill *fill = fill_of(f);
    const struct cache_query *q = fill->query;

    if (f->response) {
        finish(fill, FEED_FAILED);
        return;
    }
    if (falls_back(fill, failure.condition))
        return;
    time_t validity = failure.status == 502 || failure.status == 504 ? policy_validity(q->conf, failure.status) : 0;

    if (validity > 0 && !q->stores_nothing && !fill->feed.is_purged &&
        !templates_any_true(&q->conf->no_cache, &f->r->ctx))
        index_put_error(fill->zone, &q->digest, failure.status, clock_wall() + validity);
    finish(fill, FEED_FAILED);
    if (fill->has_client)
        http_fail(f->r, failure.status);
}

static void on_interim(struct fetch *f, const struct response_head *head)
{
    if (fill_of(f)->has_client)
        relay_sink.on_interim(f, head);
}

/* Returns whether there are any. */
static bool add_validators(const struct cache_query *q)
{
    const struct response_head *stale = &q->entry->meta.head;
    struct str modified = fields_get(&stale->fields, FIELD_LAST_MODIFIED),
               etag = fields_get(&stale->fields, FIELD_ETAG);
    struct fetch *f = q->f;

    if (!q->conf->rfc9111 && (!q->conf->revalidate || (stale->status != 200 && stale->status != 206)))
        return false;
    if (q->entry->last_modified != -1)
        fields_add(&f->extra, f->r->ctx.pool, FIELD_IF_MODIFIED_SINCE, modified);
    if (etag.len)
        fields_add(&f->extra, f->r->ctx.pool, FIELD_IF_NONE_MATCH, etag);
    return q->entry->last_modified != -1 || etag.len;
}

static void ask_for_whole(struct cache_fill *fill)
{
    const struct cache_query *q = fill->query;
    struct fetch *f = q->f;

    f->withheld |= CLIENT_CONDITIONS;
    if (f->r->in.method == METHOD_HEAD && (q->conf->convert_head || f->gateway->kind != BACKEND_PROXY))
        f->method = STR("GET");
    fill->has_validators = q->entry && add_validators(q);
}

enum feed_claim cache_fill(struct cache_query *q, struct feed_terms terms)
{
    static const struct fetch_sink sink = {on_head, on_body, on_failure, on_interim};
    struct fetch *f = q->f;
    struct cache_fill *fill = POOL_NEW(f->r->ctx.pool, struct cache_fill);

    fill->feed = (struct cache_feed){{pace, f->r}, q->digest, q->key, q->purge_serial, .is_private = q->stores_nothing};
    enum feed_claim claim = feed_claim(q->cache->zone, &fill->feed, q->reader, terms);

    if (claim != FEED_STARTED)
        return claim;
    /* A purge since the lookup may have been of this key, whose variants must stay out of reach. */
    if (q->purge_count != q->cache->zone->purge_count)
        q->family = 0;
    q->fill = fill;
    fill->query = q;
    fill->zone = q->cache->zone;
    fill->stale_body = block_hold(q->holder);
    fill->has_client = true;
    join_family(fill, f->r->ctx.main);
    if (!q->stores_nothing)
        ask_for_whole(fill);

    fetch_start(f, &sink);
    return claim;
}
