/* Requests that purge a cache. */
#include "http/blocking.h"
#include "http/cache/disk.h"
#include "http/cache/index.h"
#include "http/cache/purges.h"
#include "http/cache/query.h"
#include "http/core.h"
#include "http/output.h"

struct purge {
    struct http_job job;
    struct cache_zone *zone;
    struct str key, tags;
    bool reports; /* it answers with a page, or 404, instead of 204 */
    struct cache_digest digest;
    bool has_found;
    enum purge_result result;
};

struct discard {
    struct work work;
    struct cache_zone *zone;
    struct cache_digest digest;
};

static void run_discard(struct work *work)
{
    struct discard *discard = CONTAINER_OF(work, struct discard, work);

    disk_remove_doomed(discard->zone, &discard->digest, false);
    state_release(discard->zone);
    free(discard);
}

void cache_discard(struct cache_zone *zone, const struct cache_digest *digest)
{
    if (!index_doom(zone, digest))
        return;
    struct discard *discard = NEW(struct discard);

    *discard = (struct discard){{run_discard}, zone, *digest};
    state_hold(zone);
    if (!work_submit(&discard->work)) {
        state_release(zone);
        free(discard);
    }
}

static void purge_key(struct http_job *job)
{
    struct purge *purge = CONTAINER_OF(job, struct purge, job);
    enum disk_removal removal = disk_remove_doomed(purge->zone, &purge->digest, true);

    purge->has_found |= removal == REMOVED;
    purge->result = removal == REMOVAL_FAILED ? PURGE_NOT_DURABLE : PURGE_RECORDED;
}

static void purge_by_rule(struct http_job *job)
{
    struct purge *purge = CONTAINER_OF(job, struct purge, job);
    struct cache_purges *purges = purge->zone->purges;

    purge->has_found = true;
    purge->result = purge->tags.len ? purges_add(purges, PURGE_TAG, purge->tags)
                                    : purges_add(purges, PURGE_PREFIX, str_take(purge->key, purge->key.len - 1));
}

static void report(struct http_request *r, const struct purge *purge)
{
    struct text page = TEXT_IN(r->ctx.pool);

    text_add(&page,
             STR("<html>\n<head><title>Successful purge</title></head>\n<body>\n<h1>Successful purge</h1>\n<p>"));
    text_add(&page, purge->tags.len ? STR("Tags: ") : STR("Key: "));
    text_escaped(&page, purge->tags.len ? purge->tags : purge->key, ESCAPE_HTML);
    text_add(&page, STR("</p>\n</body>\n</html>\n"));
    http_reply(r, 200, STR("text/html"), text_str(&page));
}

static void answer(struct http_job *job)
{
    const struct purge *purge = CONTAINER_OF(job, struct purge, job);
    struct http_request *r = job->request;

    if (purge->result == PURGE_TOO_MANY) {
        log_error(&r->ctx.log, LEVEL_ERROR, 0, "too many purges are waiting to be applied (see purger_files)");
        http_fail(r, 503);
    } else if (purge->result == PURGE_NOT_DURABLE) {
        log_error(&r->ctx.log, LEVEL_ERROR, 0, "the purge could not be written to disk, so a restart would undo it");
        http_fail(r, 500);
    } else if (!purge->reports) {
        http_reply(r, 204, STR(""), STR(""));
    } else if (purge->has_found) {
        report(r, purge);
    } else {
        http_fail(r, 404);
    }
}

static int start(struct http_request *r, const struct cache_conf *conf, struct purge wanted)
{
    struct purge *purge = POOL_NEW(r->ctx.pool, struct purge);

    *purge = wanted;
    purge->tags = str_trim(template_eval(conf->purge_tags, &r->ctx));
    purge->job = (struct http_job){purge_by_rule, answer};
    if (!purge->tags.len && !str_ends(purge->key, STR("*"))) {
        hash_md5(purge->key, purge->digest.bytes);
        purge->has_found = feed_purge(purge->zone, &purge->digest, purge->key);
        index_doom(purge->zone, &purge->digest);
        purge->job.run = purge_key;
    }
    return http_job_start(r, &purge->job);
}

void cache_purge(struct cache_query *q)
{
    int result = start(q->f->r, q->conf, (struct purge){.zone = q->cache->zone, .key = q->key});

    if (result != STEP_TAKEN)
        http_fail(q->f->r, (unsigned)result);
}

int cache_purge_handler(struct http_request *r)
{
    const struct scope *location = http_settings(r)->handler_scope;

    for (unsigned kind = 0; kind < BACKEND_KINDS; kind++) {
        const struct cache_conf *conf = http_cache_conf(location, kind);

        if (conf->purge.scope == location)
            return start(r, conf,
                         (struct purge){.zone = conf->purge.cache->zone,
                                        .key = template_eval(conf->purge.key, &r->ctx),
                                        .reports = true});
    }
    return 500;
}
