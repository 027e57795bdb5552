/* What RFC 9111 asks of a response on its way out: Age and Date, conditions, invalidation, and Cache-Status. */
#include "http/cache/query.h"
#include "http/modules/not_modified.h"

#include <inttypes.h>

static void invalidate(const struct cache_query *q)
{
    struct cache_digest digest;

    hash_md5(q->key, digest.bytes);
    feed_purge(q->cache->zone, &digest, q->key);
    cache_discard(q->cache->zone, &digest);
}

static const char *forward_reason(const struct cache_query *q)
{
    if (q->status == CACHE_UNUSED)
        return "method";
    if (q->status == CACHE_BYPASS)
        return "bypass";
    if (q->status == CACHE_MISS || q->status == CACHE_HIT)
        return q->variant.ptr ? "vary-miss" : "uri-miss";
    return clock_wall_ms() < q->entry->meta.expires ? "request" : "stale";
}

/* RFC 9211. */
static struct str describe(const struct cache_query *q, struct pool *pool)
{
    struct text text = TEXT_IN(pool);
    bool is_hit = q->is_from_entry && !q->fill && !q->is_collapsed;

    text_add(&text, STR("weir"));
    if (is_hit)
        text_add(&text, STR("; hit"));
    else
        text_printf(&text, "; fwd=%s", forward_reason(q));
    if (q->forwarded_status)
        text_printf(&text, "; fwd-status=%u", q->forwarded_status);
    if (q->is_from_entry && q->status != CACHE_REVALIDATED)
        text_printf(&text, "; ttl=%" PRId64, ((int64_t)q->entry->meta.expires - (int64_t)clock_wall_ms()) / 1000);
    if (q->is_stored)
        text_add(&text, STR("; stored"));
    if (q->is_collapsed)
        text_add(&text, STR("; collapsed"));
    return text_str(&text);
}

static void set_age(const struct cache_query *q, struct http_request *r)
{
    uint64_t age = (clock_wall_ms() - MIN(q->entry->meta.born, clock_wall_ms())) / 1000;

    fields_set(&r->out.fields, r->ctx.pool, FIELD_AGE, pool_number(r->ctx.pool, MIN(age, CONTROL_FOREVER)));
}

int cache_standard_filter(struct http_request *r)
{
    struct cache_query *q = cache_query_of(r);

    if (!q || !q->conf->rfc9111 || !q->f->response)
        return 0;
    const struct response_head *response = q->f->response;
    struct str date = fields_get(&response->fields, FIELD_DATE);

    if (q->invalidates && response->status < 400)
        invalidate(q);
    q->invalidates = false;
    if (q->epoch != r->epoch)
        return 0;
    if (date.ptr && !fields_has(&r->out.fields, FIELD_DATE))
        fields_add(&r->out.fields, r->ctx.pool, FIELD_DATE, date);
    if (q->is_from_entry && q->status != CACHE_REVALIDATED)
        set_age(q, r);
    fields_add_named(&r->out.fields, r->ctx.pool, STR("Cache-Status"), describe(q, r->ctx.pool));
    return http_check_conditions(r, true);
}
