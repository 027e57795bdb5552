/* The status_zone directive: counts requests and sessions in named zones. */
#include "core/modules/status_zone/counters.h"
#include "core/table.h"
#include "core/template.h"
#include "os/clock.h"

#define MAX_SET_SIZE 10000

/* A zone as one cycle declares it. With a set, its own counters take what the set has no room for. */
struct zone {
    struct str name;
    bool has_tls;
    struct zone_counters *counters;
    struct zone_set *set;
    size_t set_size;
};

struct zones {
    struct table by_name;
    ARRAY(struct zone *) all;
};

struct zone_choice {
    struct zone *zone; /* NULL for none */
    const struct template *key;
    const struct zones *namesakes;
};

struct status_zone_conf {
    struct zone_choice server, location;
};

MODULE_CONF(status_zone, struct status_zone_conf)

/* A request or session in progress. */
struct visit {
    struct zone_tally *tally; /* NULL once it has ended */
};

static struct zone_tally *choose_tally(const struct zone_choice *choice, struct context *ctx)
{
    struct str name = choice->key ? template_eval(choice->key, ctx) : STR_NULL;
    struct zone_counters *counters = NULL;
    if (name.len && name.len <= ZONE_MAX_NAME && !table_get(&choice->namesakes->by_name, name))
        counters = zone_set_find(choice->zone->set, name);
    return zone_own_tally(counters ? counters : choice->zone->counters);
}

static void end_visit(void *data)
{
    struct visit *visit = data;
    if (visit->tally)
        counter_add(&visit->tally->figures[ZONE_PROCESSING], (uint64_t)-1);
    visit->tally = NULL;
}

static int begin_visit(struct context *ctx)
{
    const struct zone_choice *choice = &status_zone_conf(ctx->server)->server;
    if (!choice->zone || ctx != ctx->main)
        return STEP_NEXT;
    struct visit *visit = context_add_data(ctx, &status_zone_module, sizeof(*visit));
    visit->tally = choose_tally(choice, ctx);
    counter_add(&visit->tally->figures[ZONE_TOTAL], 1);
    counter_add(&visit->tally->figures[ZONE_PROCESSING], 1);
    pool_cleanup(ctx->pool, end_visit, visit);
    return STEP_NEXT;
}

static int begin_request(struct context *ctx)
{
    return ctx->realm == REALM_HTTP ? begin_visit(ctx) : STEP_NEXT;
}

/* Until now, a name in its TLS hello may move a session to another server. */
static int begin_session(struct context *ctx)
{
    return ctx->realm == REALM_STREAM ? begin_visit(ctx) : STEP_NEXT;
}

static void count_outcome(struct zone_tally *tally, const struct context *ctx)
{
    counter_add(&tally->figures[ZONE_RECEIVED], ctx->bytes_received);
    counter_add(&tally->figures[ZONE_SENT], ctx->bytes_sent);
    if (ctx->realm == REALM_HTTP ? !ctx->bytes_sent : !ctx->status) {
        counter_add(&tally->figures[ZONE_DISCARDED], 1);
        return;
    }
    uint64_t duration = clock_now() - ctx->started;
    zone_count_status(tally, ctx->status);
    counter_add(&tally->durations[latency_bucket(duration)], 1);
    counter_add(&tally->duration_sum, duration);
}

static void count_whole(const struct zone_choice *choice, struct context *ctx)
{
    if (!choice->zone)
        return;
    struct zone_tally *tally = choose_tally(choice, ctx);
    counter_add(&tally->figures[ZONE_TOTAL], 1);
    count_outcome(tally, ctx);
}

static int count_end(struct context *ctx)
{
    if (ctx != ctx->main)
        return STEP_NEXT;
    struct visit *visit = context_data(ctx, &status_zone_module);
    if (visit) {
        count_outcome(visit->tally, ctx);
        end_visit(visit);
    } else {
        count_whole(&status_zone_conf(ctx->server)->server, ctx);
    }
    count_whole(&status_zone_conf(ctx->scope)->location, ctx);
    return STEP_NEXT;
}

void status_zone_count_handshake(const struct scope *server, enum zone_figure figure)
{
    const struct zone *zone = status_zone_conf(server)->server.zone;
    if (zone)
        counter_add(&zone_own_tally(zone->counters)->figures[figure], 1);
}

zone_listing_array status_zones(const struct cycle *cycle, enum zone_kind kind, struct pool *pool)
{
    const struct zones *zones = cycle->shared[status_zone_slot];
    zone_listing_array listings = {0};
    if (!zones)
        return listings;
    ARRAY_FOR(zone, &zones[kind].all) {
        *ARRAY_PUSH(pool, &listings) = (struct zone_listing){(*zone)->name, (*zone)->has_tls, (*zone)->counters};
        if ((*zone)->set)
            zone_set_list((*zone)->set, false, pool, &listings);
    }
    return listings;
}

static bool listens_with_tls(const struct scope *server)
{
    for (const struct conf_node *line = server->node->children; line; line = line->next) {
        for (unsigned i = 1; i < line->count && str_is(line->name, "listen"); i++) {
            if (str_is(line->args[i], "ssl") || str_is(line->args[i], "quic"))
                return true;
        }
    }
    return conf_inherited(server, "ssl_certificate") != NULL;
}

/* Returns NULL after conf_error(). A `set_size` of 0 asks for no set. */
static struct zone *declare(struct conf *cf, struct zones *zones, enum zone_kind kind, struct str name, size_t set_size)
{
    struct str key = pool_printf(cf->pool, "%d %.*s", (int)kind, STR_ARG(name));
    struct zone *zone = table_get(&zones->by_name, name);
    if (!zone) {
        zone = *ARRAY_PUSH(cf->pool, &zones->all) = POOL_NEW(cf->pool, struct zone);
        *zone = (struct zone){.name = name, .counters = zone_counters_adopt(cf->cycle, key)};
        zones->by_name.pool = cf->pool;
        table_put(&zones->by_name, name, zone);
    }
    if (set_size && zone->set_size && set_size != zone->set_size) {
        conf_error(cf, "status zone \"%.*s\" already has a count of %zu", STR_ARG(name), zone->set_size);
        return NULL;
    }
    if (set_size && !zone->set) {
        zone->set = zone_set_adopt(cf->cycle, key, set_size);
        zone->set_size = set_size;
    }
    return zone;
}

static bool set_status_zone(struct conf *cf, void *field)
{
    struct status_zone_conf *conf = cf->module_conf;
    enum zone_kind kind = cf->level == IN_SERVER          ? ZONE_HTTP_SERVER
                          : cf->level == IN_STREAM_SERVER ? ZONE_STREAM_SERVER
                                                          : ZONE_HTTP_LOCATION;
    struct zones *zones = (struct zones *)cycle_shared(cf->cycle, status_zone_slot, ZONE_KINDS * sizeof(*zones)) + kind;
    struct zone_choice *choice = kind == ZONE_HTTP_LOCATION ? &conf->location : &conf->server;
    *choice = (struct zone_choice){.namesakes = zones};
    if (cf->count == 1 && str_is(cf->args[0], "off"))
        return true;
    const struct template *key = template_compile(cf, cf->args[0]);
    if (!key)
        return false;

    struct str name = cf->args[0];
    int64_t set_size = 0;
    if (cf->count == 2) {
        struct str spec = cf->args[1];
        if (!str_skip(&spec, "zone="))
            return conf_invalid(cf, cf->args[1]);
        name = str_cut(&spec, ':');
        set_size = spec.ptr ? str_to_number(spec) : 1;
        if (set_size < 1 || set_size > MAX_SET_SIZE)
            return conf_error(cf, "the count in \"%s\" must be from 1 to %d", cf->args[1].ptr, MAX_SET_SIZE);
        choice->key = key;
    } else if (!key->is_constant) {
        return conf_error(cf, "a status zone with variables needs a bound: add \"zone=NAME:COUNT\"");
    }
    if (!name.len || name.len > ZONE_MAX_NAME)
        return conf_error(cf, "a status zone's name must have from 1 to %d bytes", ZONE_MAX_NAME);
    choice->zone = declare(cf, zones, kind, name, (size_t)set_size);
    if (choice->zone && kind != ZONE_HTTP_LOCATION)
        choice->zone->has_tls |= listens_with_tls(cf->scope);
    return choice->zone != NULL;
}

static const struct directive directives[] = {
    {"status_zone", IN_SERVER | IN_LOCATION | IN_LOCATION_IF | IN_STREAM_SERVER,
     CONF_ACTION(set_status_zone, 1, 2, "name | key zone=name[:count] | off", 0), NULL,
     "Count this server's or location's traffic under a name, for the API. A key with variables names up to count "
     "zones, and the rest is counted under name."},
    {0},
};

const struct module status_zone_module = {
    .name = "status_zone",
    .directives = directives,
    .conf_size = sizeof(struct status_zone_conf),
    .steps = {[PHASE_POST_READ] = begin_request, [PHASE_PRECONTENT] = begin_session, [PHASE_LOG] = count_end},
};
