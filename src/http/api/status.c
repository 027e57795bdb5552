/* Gathers the sections of the status tree. */
#include "http/api/status.h"

#include "core/limit_zone.h"
#include "core/modules/status_zone/status_zone.h"
#include "core/version.h"
#include "event/dns/resolver.h"
#include "event/process.h"
#include "event/tls/tls.h"
#include "http/cache/cache.h"
#include "http/transport.h"
#include "paths.h"

static json_t *process(struct http_request *r, unsigned unused)
{
    const struct cycle *cycle = r->ctx.cycle;
    struct reload_failure failure = process_last_reload_failure();
    json_t *about = json_pack("{ss so so so}", "version", WEIR_VERSION, "address",
                              api_text(addr_str(r->ctx.pool, client_local(r->ctx.client), false)), "generation",
                              api_count(cycle->generation), "load_time", api_time(cycle->loaded_at));
    if (*WEIR_BUILD)
        api_put(about, "build", api_text(str_c(WEIR_BUILD)));
    api_put(about, "last_reload_error", failure.at ? api_text(str_c(failure.cause)) : json_null());
    if (failure.at)
        api_put(about, "last_reload_error_time", api_time(failure.at));
    return about;
}

static json_t *connections(struct http_request *r, unsigned unused)
{
    struct connection_totals totals = connection_totals();
    return json_pack("{so so so so}", "accepted", api_count(totals.accepted), "dropped", api_count(totals.dropped),
                     "active", api_count(totals.active - MIN(totals.active, totals.idle)), "idle",
                     api_count(totals.idle));
}

static json_t *requests(struct http_request *r, unsigned unused)
{
    struct http_totals totals = http_totals();
    return json_pack("{so so}", "total", api_count(totals.requests), "processing", api_count(totals.active));
}

static json_t *handshakes(struct http_request *r, unsigned unused)
{
    struct tls_totals totals = WEIR_HAVE_SSL ? tls_totals() : (struct tls_totals){0};
    return json_pack("{so so so}", "handshaked", api_count(totals.handshakes), "reuses", api_count(totals.resumed),
                     "failed", api_count(totals.failed));
}

static json_t *certificates(struct http_request *r, unsigned unused)
{
    json_t *all = json_object();
    const tls_expiry_array *expiries = WEIR_HAVE_SSL ? tls_expiries(r->ctx.cycle) : &(tls_expiry_array){0};
    ARRAY_FOR(expiry, expiries)
        api_put_named(all, expiry->path,
                      json_pack("{so so}", "subject", api_text(expiry->subject), "not_after",
                                api_time((uint64_t)MAX(expiry->not_after, 0) * 1000)));
    return all;
}

static void add_resolver(const struct dns_statistics *zone, void *all)
{
    static const char *const names[DNS_STATUSES] = {
        [DNS_OK] = "success",          [DNS_FORMAT_ERROR] = "format_error",   [DNS_SERVER_FAILURE] = "server_failure",
        [DNS_NOT_FOUND] = "not_found", [DNS_UNIMPLEMENTED] = "unimplemented", [DNS_REFUSED] = "refused",
        [DNS_TIMED_OUT] = "timedout"};
    json_t *responses = json_object();
    uint64_t others = 0;
    for (size_t status = 0; status < DNS_STATUSES; status++) {
        if (names[status])
            api_put(responses, names[status], api_count(zone->responses[status]));
        else
            others += zone->responses[status];
    }
    api_put(responses, "other", api_count(others));
    api_put_named(all, zone->zone,
                  json_pack("{s{so so} s{so so so} so}", "queries", "name", api_count(zone->name_lookups), "srv",
                            api_count(zone->service_lookups), "sent", "a", api_count(zone->sent_a), "aaaa",
                            api_count(zone->sent_aaaa), "srv", api_count(zone->sent_srv), "responses", responses));
}

static json_t *resolvers(struct http_request *r, unsigned unused)
{
    json_t *all = json_object();
    dns_each_zone(r->ctx.cycle, add_resolver, all);
    return all;
}

static json_t *limits(const struct cycle *cycle, enum realm realm, enum limit_kind kind)
{
    static const char *const names[LIMIT_OUTCOMES] = {[LIMIT_PASSED] = "passed",
                                                      [LIMIT_DELAYED] = "delayed",
                                                      [LIMIT_REJECTED] = "rejected",
                                                      [LIMIT_SKIPPED] = "skipped",
                                                      [LIMIT_EXHAUSTED] = "exhausted"};
    json_t *all = json_object();
    ARRAY_FOR(zone, limit_zones(cycle)) {
        if ((*zone)->realm != realm || (*zone)->kind != kind)
            continue;
        json_t *outcomes = api_put_named(all, (*zone)->name, json_object());
        for (unsigned outcome = 0; outcome < LIMIT_OUTCOMES; outcome++) {
            if (outcome != LIMIT_DELAYED || kind == LIMIT_REQUESTS)
                api_put(outcomes, names[outcome], api_count(limit_zone_total(*zone, outcome)));
        }
    }
    return all;
}

static json_t *connection_limits(struct http_request *r, unsigned realm)
{
    return limits(r->ctx.cycle, realm, LIMIT_CONNECTIONS);
}

static json_t *request_limits(struct http_request *r, unsigned realm)
{
    return limits(r->ctx.cycle, realm, LIMIT_REQUESTS);
}

#if WEIR_HAVE_HTTP_CACHE
static json_t *describe_cache(const struct cache *cache, struct pool *pool)
{
    struct cache_totals totals = cache_totals(cache);
    json_t *about = json_pack("{so so so sb}", "size", api_count(totals.size), "memory", api_count(totals.memory),
                              "entries", api_count(totals.entries), "cold", totals.cold);
    if (cache->limits.max_size)
        api_put(about, "max_size", json_integer(cache->limits.max_size));
    for (unsigned status = CACHE_UNUSED + 1; status < CACHE_STATUSES; status++) {
        const struct cache_traffic *traffic = &totals.by_status[status];
        json_t *counts =
            json_pack("{so so}", "responses", api_count(traffic->responses), "bytes", api_count(traffic->bytes));
        api_put(about, pool_lower(pool, cache_status_name(status)).ptr, counts);
        if (status == CACHE_MISS || status == CACHE_EXPIRED || status == CACHE_BYPASS) {
            api_put(counts, "responses_written", api_count(traffic->responses_written));
            api_put(counts, "bytes_written", api_count(traffic->bytes_written));
        }
    }
    return about;
}
#endif

static json_t *caches(struct http_request *r, unsigned unused)
{
    json_t *all = json_object();
#if WEIR_HAVE_HTTP_CACHE
    ARRAY_FOR(cache, cache_list(r->ctx.cycle))
        api_put_named(all, (*cache)->name, describe_cache(*cache, r->ctx.pool));
#endif
    return all;
}

static const struct section {
    const char *parent, *name; /* no parent at the top */
    json_t *(*build)(struct http_request *r, unsigned argument);
    unsigned argument;
} sections[] = {
    {NULL, "weir", process},
    {NULL, "angie", process},
    {NULL, "connections", connections},
    {NULL, "ssl", handshakes},
    {NULL, "certificates", certificates},
    {NULL, "resolvers", resolvers},
    {"http", "requests", requests},
    {"http", "server_zones", status_of_zones, ZONE_HTTP_SERVER},
    {"http", "location_zones", status_of_zones, ZONE_HTTP_LOCATION},
    {"http", "caches", caches},
    {"http", "limit_conns", connection_limits, REALM_HTTP},
    {"http", "limit_reqs", request_limits, REALM_HTTP},
    {"http", "upstreams", status_of_upstreams, REALM_HTTP},
    {"stream", "server_zones", status_of_zones, ZONE_STREAM_SERVER},
    {"stream", "limit_conns", connection_limits, REALM_STREAM},
    {"stream", "upstreams", status_of_upstreams, REALM_STREAM},
};

static bool is_wanted(const struct section *section, struct str path)
{
    if (path.len && section->parent && !str_is(str_cut(&path, '/'), section->parent))
        return false;
    return !path.len || str_is(str_cut(&path, '/'), section->name);
}

json_t *status_tree(struct http_request *r, struct str path)
{
    json_t *root = json_object();
    for (const struct section *section = sections; section < sections + COUNT_OF(sections); section++) {
        if (!is_wanted(section, api_trim_path(path)))
            continue;
        json_t *parent = section->parent ? json_object_get(root, section->parent) : root;
        if (!parent)
            parent = api_put(root, section->parent, json_object());
        api_put(parent, section->name, section->build(r, section->argument));
    }
    return root;
}
