/* The sections of the status tree that count traffic: status zones and upstream groups. */
#include "core/modules/status_zone/status_zone.h"

#include "http/api/status.h"
#include "upstream/group.h"
#include "upstream/peers.h"

/* Each bucket counts all that took at most so many milliseconds. */
static json_t *histogram(const struct latency *latency, struct pool *pool)
{
    json_t *buckets = json_object();
    uint64_t count = 0;
    for (size_t i = 0; i < LATENCY_BUCKETS; i++) {
        count += latency->buckets[i];
        if (i < COUNT_OF(latency_bounds))
            api_put(buckets, pool_number(pool, latency_bounds[i]).ptr, api_count(count));
    }
    return json_pack("{so so so}", "count", api_count(count), "sum", api_count(latency->sum), "buckets", buckets);
}

static json_t *bytes(uint64_t received, uint64_t sent)
{
    return json_pack("{so so}", "received", api_count(received), "sent", api_count(sent));
}

static void add_responses(json_t *responses, unsigned status, uint64_t count, struct pool *pool)
{
    const char *key = status >= 100 && status < ZONE_STATUSES ? pool_number(pool, status).ptr : "xxx";
    api_put(responses, key, api_count(count + (uint64_t)json_integer_value(json_object_get(responses, key))));
}

static json_t *zone_outcomes(const struct zone_totals *totals, enum zone_kind kind, struct pool *pool)
{
    static const struct conf_name sessions[] = {{"success", 200},
                                                {"invalid", 400},
                                                {"forbidden", 403},
                                                {"internal_error", 500},
                                                {"bad_gateway", 502},
                                                {"service_unavailable", 503},
                                                {0}};
    json_t *outcomes = json_object();
    for (const struct conf_name *session = sessions; kind == ZONE_STREAM_SERVER && session->name; session++)
        api_put(outcomes, session->name, api_count(totals->statuses[session->value]));
    for (unsigned status = 0; kind != ZONE_STREAM_SERVER && status < ZONE_STATUSES; status++) {
        if (totals->statuses[status])
            add_responses(outcomes, status, totals->statuses[status], pool);
    }
    return outcomes;
}

static json_t *describe_zone(const struct zone_listing *listing, enum zone_kind kind, struct pool *pool)
{
    struct zone_totals totals;
    zone_counters_sum(listing->counters, &totals);
    const uint64_t *figures = totals.figures;
    json_t *zone = json_object();
    if (listing->has_tls)
        api_put(zone, "ssl",
                json_pack("{so so so so}", "handshaked", api_count(figures[ZONE_HANDSHAKES]), "reuses",
                          api_count(figures[ZONE_RESUMED]), "timedout", api_count(figures[ZONE_HANDSHAKES_TIMED_OUT]),
                          "failed", api_count(figures[ZONE_HANDSHAKES_FAILED])));
    json_t *visits = api_put(zone, kind == ZONE_STREAM_SERVER ? "connections" : "requests", json_object());
    api_put(visits, "total", api_count(figures[ZONE_TOTAL]));
    if (kind != ZONE_HTTP_LOCATION)
        api_put(visits, "processing", api_count(figures[ZONE_PROCESSING]));
    api_put(visits, "discarded", api_count(figures[ZONE_DISCARDED]));
    api_put(zone, kind == ZONE_STREAM_SERVER ? "sessions" : "responses", zone_outcomes(&totals, kind, pool));
    api_put(zone, "data", bytes(figures[ZONE_RECEIVED], figures[ZONE_SENT]));
    if (kind != ZONE_STREAM_SERVER)
        api_put(zone, "latency", histogram(&totals.latency, pool));
    return zone;
}

json_t *status_of_zones(struct http_request *r, unsigned kind)
{
    json_t *zones = json_object();
    zone_listing_array listings = status_zones(r->ctx.cycle, kind, r->ctx.pool);
    ARRAY_FOR(listing, &listings)
        api_put_named(zones, listing->name, describe_zone(listing, kind, r->ctx.pool));
    return zones;
}

static void put_time(json_t *object, const char *key, uint64_t ms)
{
    if (ms)
        api_put(object, key, api_time(ms));
}

static json_t *describe_health(const struct peer_report *report)
{
    const struct peer_statistics *statistics = &report->statistics;
    json_t *health = json_pack("{so so so}", "fails", api_count(statistics->fails), "unavailable",
                               api_count(statistics->outages), "downtime", api_count(statistics->downtime));
    put_time(health, "downstart", statistics->outage_start);
    if (report->reason.len)
        api_put(health, "reason", api_text(report->reason));
    json_t *probes =
        json_pack("{so so}", "count", api_count(statistics->probes), "fails", api_count(statistics->probe_fails));
    put_time(api_put(health, "probes", probes), "last", statistics->last_probe);
    return health;
}

static json_t *describe_peer(const struct peer_report *report, enum realm realm, struct pool *pool)
{
    const struct peer_statistics *statistics = &report->statistics;
    json_t *peer = json_pack("{so sb so ss so}", "server", api_text(report->server), "backup", report->backup, "weight",
                             api_count(report->weight), "state", peer_condition_name(report->condition), "sid",
                             api_text(report->id));
    if (report->max_conns)
        api_put(peer, "max_conns", api_count(report->max_conns));
    json_t *selected =
        json_pack("{so so}", "current", api_count(report->active), "total", api_count(statistics->selected));
    put_time(api_put(peer, "selected", selected), "last", statistics->last_selected);
    if (realm == REALM_HTTP) {
        json_t *responses = api_put(peer, "responses", json_object());
        for (unsigned i = 0; i < statistics->response_kinds; i++)
            add_responses(responses, statistics->responses[i].status, statistics->responses[i].count, pool);
    }
    api_put(peer, "data", bytes(statistics->bytes_received, statistics->bytes_sent));
    api_put(peer, "health", describe_health(report));
    api_put(peer, "latency", histogram(&statistics->latency, pool));
    return peer;
}

static json_t *describe_group(const struct upstream *group, enum realm realm)
{
    struct pool *pool = pool_create();
    struct peers_report report = peers_report(group->state, pool);
    json_t *peers = json_object();
    ARRAY_FOR(peer, &report.peers) {
        struct str name = peer->name;
        for (unsigned twin = 2; json_object_get(peers, name.ptr); twin++)
            name = pool_printf(pool, "%s~%u", peer->name.ptr, twin);
        api_put_named(peers, name, describe_peer(peer, realm, pool));
    }
    pool_destroy(pool);
    return json_pack("{so s{so}}", "peers", peers, "queue", "waiting", api_count(report.queued));
}

json_t *status_of_upstreams(struct http_request *r, unsigned realm)
{
    json_t *groups = json_object();
    ARRAY_FOR(group, upstream_groups(r->ctx.cycle, realm)) {
        if ((*group)->scope)
            api_put_named(groups, (*group)->name, describe_group(*group, realm));
    }
    return groups;
}
