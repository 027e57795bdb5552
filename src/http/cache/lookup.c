/* Finding the entry for a request: among this loop's recent ones, in memory, or on disk. */

#include "http/blocking.h"
#include "http/cache/disk.h"
#include "http/cache/index.h"
#include "http/cache/policy.h"
#include "http/cache/purges.h"
#include "http/cache/recent.h"
#include "http/cache/record.h"
#include "http/open_file.h"
#include "http/proxy/relay.h"

#define SAFE_METHODS (METHOD_GET | METHOD_HEAD | METHOD_OPTIONS | METHOD_TRACE | METHOD_PROPFIND)
#define KEY_ROOM 160
#define LONGEST_LOADING_PAUSE 250

struct loading {
    struct http_job job;
    struct cache_query *query;
    struct cache_zone *zone;
    struct cache_digest digest;
    struct cache_opened opened;
    uint64_t pause;
};

static void probe(struct cache_query *q);

static void set_entry(struct cache_query *q, struct cache_opened opened)
{
    struct cache_entry *entry = opened.entry;
    const struct http_request *r = q->f->r;

    /* The pool is the main request's, where the bodies of all its slices would add up. */
    if (r->parent && entry && entry->body.bytes && entry->body.len > entry->records.len) {
        opened = (struct cache_opened){entry_create(entry->records, (struct cache_body){0}), &entry->block};
        opened.entry->body = entry->body;
    }
    block_release(q->holder);
    q->entry = opened.entry;
    q->holder = opened.file;
    if (opened.entry)
        block_release_with(&opened.entry->block, r->ctx.pool);
}

/* The name depends on the primary's family, so removing the primary puts every variant out of reach. */
static void turn_to_variant(struct cache_query *q, struct str variant)
{
    struct text name = TEXT_IN(q->f->r->ctx.pool);
    char family[sizeof q->family];

    record_store(family, q->family, sizeof family);
    text_add(&name, str_of(family, sizeof family));
    text_add(&name, q->key);
    text_add(&name, variant);
    hash_md5(text_str(&name), q->digest.bytes);
    memcpy(q->digest.bytes, q->primary.bytes, DIGEST_SHARED);
    q->variant = variant;
}

static void conclude(struct cache_query *q)
{
    bool is_fresh = q->entry && policy_is_fresh(q, &q->entry->meta);

    if (q->status == CACHE_BYPASS) {
        set_entry(q, (struct cache_opened){0});
        cache_miss(q);
    } else if (is_fresh) {
        recent_add(q->cache->zone, q->entry, q->purge_count);
        cache_serve(q, CACHE_HIT, NULL);
    } else if (q->error) {
        q->status = CACHE_HIT;
        http_fail(q->f->r, q->error);
    } else {
        cache_miss(q);
    }
}

/* Takes what was found. Returns false if the request wants another variant, at the new q->digest. */
static bool examine(struct cache_query *q, struct cache_opened opened)
{
    struct cache_zone *zone = q->cache->zone;
    bool is_final = true;

    if (opened.entry && !str_eq(opened.entry->meta.key, q->key))
        disk_close(&opened);
    if (opened.entry && purges_cover(zone->purges, &opened.entry->meta)) {
        cache_discard(zone, &q->digest);
        disk_close(&opened);
    }
    /* A rule that covered it may have been forgotten since it was found. */
    if (q->purges_retired != purges_retired(zone->purges))
        disk_close(&opened);
    if (opened.entry && !q->variant.ptr)
        q->family = opened.entry->meta.family;
    if (opened.entry && !policy_suits(q, &opened.entry->meta)) {
        struct str variant = policy_variant(q, opened.entry->meta.vary);

        is_final = q->variant.ptr || str_eq(variant, opened.entry->meta.variant);
        if (!is_final)
            turn_to_variant(q, variant);
        disk_close(&opened);
    }
    set_entry(q, opened);
    return is_final;
}

static void load(struct http_job *job)
{
    struct loading *loading = CONTAINER_OF(job, struct loading, job);

    loading->opened = disk_load(loading->zone, &loading->digest);
}

static void load_again(struct timer *timer)
{
    struct cache_query *q = CONTAINER_OF(timer, struct cache_query, timer);

    if (!http_job_try(q->f->r, &q->loading->job))
        timer_set(timer, LONGEST_LOADING_PAUSE);
}

static void on_loaded(struct http_job *job)
{
    struct loading *loading = CONTAINER_OF(job, struct loading, job);
    struct cache_query *q = loading->query;
    struct cache_opened opened = loading->opened;

    loading->opened = (struct cache_opened){0};

    if (opened.is_busy) {
        loading->pause = MIN(2 * loading->pause + 1, LONGEST_LOADING_PAUSE);
        q->timer.fire = load_again;
        timer_set(&q->timer, loading->pause);
    } else if (examine(q, opened)) {
        conclude(q);
    } else {
        probe(q);
    }
}

static void forget_loading(void *opened)
{
    disk_close(opened);
}

static bool start_loading(struct cache_query *q)
{
    struct http_request *r = q->f->r;
    struct loading *loading = q->loading = POOL_NEW(r->ctx.pool, struct loading);

    *loading = (struct loading){{load, on_loaded}, q, q->cache->zone, q->digest};
    pool_cleanup(r->ctx.pool, forget_loading, &loading->opened);
    return http_job_try(r, &loading->job);
}

static void probe(struct cache_query *q)
{
    struct cache_zone *zone = q->cache->zone;
    struct cache_opened opened;

    do {
        struct cache_finding found = index_find(zone, &q->digest);

        q->version = found.version;
        q->error = found.error;
        opened = (struct cache_opened){found.entry};
        if (opened.entry && !disk_confirm(zone, &q->digest, found.seal, opened.entry))
            disk_close(&opened);

        if (opened.entry || !found.may_have_file)
            continue;
        if (found.seal && !http_file_conf(q->f->r->ctx.scope)->read_on_pool)
            opened = disk_open(zone, &q->digest, found.seal);
        if (!opened.entry && start_loading(q))
            return;
    } while (!examine(q, opened));
    conclude(q);
}

void cache_look_up(struct cache_query *q)
{
    const struct cache_zone *zone = q->cache->zone;

    q->lookups++;
    q->purge_count = zone->purge_count;
    q->purge_serial = purges_serial(zone->purges);
    q->purges_retired = purges_retired(zone->purges);
    q->digest = q->primary;
    q->variant = STR_NULL;
    q->family = 0;
    probe(q);
}

static struct str key_of(struct fetch *f, const struct cache_conf *conf)
{
    struct http_request *r = f->r;

    if (conf->key)
        return template_eval(conf->key, &r->ctx);
    struct text key = {pool_raw(r->ctx.pool, KEY_ROOM), .capacity = KEY_ROOM - 1, .pool = r->ctx.pool};

    if (f->gateway->default_key) {
        f->gateway->default_key(f, &key);
    } else {
        text_add(&key, http_is_secure(r) ? STR("https://") : STR("http://"));
        text_add(&key, r->host);
        text_add(&key, r->in.target);
        /* Subrequests and redirects have their main request's target. */
        if (!r->uri_is_original)
            text_printf(&key, " %.*s?%.*s", STR_ARG(r->uri), STR_ARG(r->args));
    }
    return text_str(&key);
}

static void on_end(struct http_hook *hook)
{
    struct cache_query *q = CONTAINER_OF(hook, struct cache_query, end);
    const struct http_request *r = q->f->r;

    block_release(q->holder);
    q->holder = NULL;
    if (q->status != CACHE_UNUSED && !q->is_update)
        zone_count(q->cache->zone, q->status, COUNT_RESPONSES,
                   r->ctx.bytes_sent - MIN(r->head_bytes_sent, r->ctx.bytes_sent));
}

static void begin(struct http_request *r)
{
    struct cache_query *q = cache_query_of(r);

    q->key = key_of(q->f, q->conf);
    q->is_update = r->is_background && cache_is_update(r);
    q->end.run = on_end;
    http_on_end(r, &q->end);
    if (q->conf->rfc9111 && !q->is_update)
        q->wishes = control_of(&r->in.fields);
    if (q->conf->bypass.count && templates_any_true(&q->conf->bypass, &r->ctx))
        q->status = CACHE_BYPASS;
    struct cache_entry *entry = q->status == CACHE_BYPASS ? NULL : recent_find(q->cache->zone, q->key);

    if (entry && policy_is_fresh(q, &entry->meta) && policy_suits(q, &entry->meta)) {
        set_entry(q, (struct cache_opened){entry_hold(entry)});
        cache_serve(q, CACHE_HIT, NULL);
        return;
    }
    hash_md5(q->key, q->primary.bytes);
    cache_wait(q);
    if (!r->ended)
        cache_look_up(q);
}

/* Returns false, after logging, for a name that no zone has. */
static bool choose_cache(struct context *ctx, const struct cache_conf *conf, const struct cache **cache)
{
    if ((*cache = conf->choice.cache))
        return true;
    struct str name = template_eval(conf->choice.name, ctx);

    if (!name.len || str_is(name, "off") || (*cache = cache_named(ctx->cycle, name)))
        return true;
    log_error(&ctx->log, LEVEL_ERROR, 0, "cache \"%.*s\" not found", STR_ARG(name));
    return false;
}

bool cache_take_fetch(struct fetch *f)
{
    struct http_request *r = f->r;
    const struct cache_conf *conf = http_cache_conf(r->ctx.scope, f->gateway->kind);
    const struct cache *cache;

    if (!conf->choice.name)
        return false;
    if (!choose_cache(&r->ctx, conf, &cache)) {
        http_fail(r, 500);
        return true;
    }
    if (!cache)
        return false;
    struct cache_query *q = f->cache = POOL_NEW(r->ctx.pool, struct cache_query);

    q->f = f;
    q->conf = conf;
    q->cache = cache;
    q->epoch = r->epoch;
    if (conf->purge.conditions.count && !r->parent && templates_any_true(&conf->purge.conditions, &r->ctx)) {
        q->key = key_of(f, conf);
        cache_purge(q);
    } else if (!(r->in.method & (conf->methods | METHOD_GET | METHOD_HEAD))) {
        q->invalidates = conf->rfc9111 && !(r->in.method & SAFE_METHODS);
        q->key = q->invalidates ? key_of(f, conf) : STR_NULL;
        return false;
    } else if (r->in.has_body && f->conf->request_buffering && !r->body->streamed && !r->wants_upgrade) {
        http_read_body(r, begin); /* the key may hold it */
    } else {
        begin(r);
    }
    return true;
}
