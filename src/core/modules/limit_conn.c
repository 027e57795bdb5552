/* limit_conn: bounds how many requests or sessions with one key are in progress. */
#include "core/limit_zone.h"
#include "core/state.h"
#include "os/memory.h"

#define MOST_CONNECTIONS 65535

struct conn_limit {
    const struct limit_zone *zone;
    uint64_t most;
};

typedef ARRAY(struct conn_limit) limit_array;

struct limit_conn_conf {
    limit_array limits;
    bool dry_run;
    unsigned log_level;
    int64_t status;
};

MODULE_CONF(limit_conn, struct limit_conn_conf)

struct seat {
    struct limit_place place;
    struct limit_record *record;
};

/* A main context's, from the first time that a limit applies to it. */
struct admission {
    struct context *ctx;
    struct str status;
    ARRAY(struct seat) seats;
};

/* The seat of a connection that its stream session has passed on. It may outlive the cycle. */
struct kept_seat {
    struct client_cleanup cleanup;
    struct limit_zone zone; /* only its store */
    struct seat seat;
};

static void leave_seat(const struct seat *seat)
{
    limit_lock(&seat->place);
    if (--seat->record->amount == 0)
        limit_record_remove(&seat->place, seat->record);
    limit_unlock(&seat->place);
}

static void leave_seats(struct admission *admission, size_t to_keep)
{
    while (admission->seats.count > to_keep)
        leave_seat(&admission->seats.items[--admission->seats.count]);
}

static void leave_kept_seat(struct client_cleanup *cleanup)
{
    struct kept_seat *kept = CONTAINER_OF(cleanup, struct kept_seat, cleanup);
    leave_seat(&kept->seat);
    state_release(kept->zone.store);
    free(kept);
}

static void keep_seat(struct client *client, const struct seat *seat)
{
    struct kept_seat *kept = NEW(struct kept_seat);
    kept->cleanup = (struct client_cleanup){client->cleanups, leave_kept_seat};
    kept->zone.store = seat->place.zone->store;
    kept->seat = (struct seat){{.zone = &kept->zone, .shard = seat->place.shard}, seat->record};
    state_hold(kept->zone.store);
    client->cleanups = &kept->cleanup;
}

/* A stream session that still has seats was never logged, so its connection lives on elsewhere. */
static void on_context_end(void *data)
{
    struct admission *admission = data;
    if (admission->ctx->realm != REALM_STREAM) {
        leave_seats(admission, 0);
        return;
    }
    ARRAY_FOR(seat, &admission->seats)
        keep_seat(admission->ctx->client, seat);
}

static bool has_seat(const struct admission *admission, const struct limit_place *place)
{
    ARRAY_FOR(seat, &admission->seats)
        if (seat->place.zone == place->zone && str_eq(seat->place.key, place->key))
            return true;
    return false;
}

/* A seat that is held already is only checked against this limit. */
static enum limit_outcome take_seat(struct seat *seat, uint64_t most, bool is_held)
{
    enum limit_outcome outcome = LIMIT_PASSED;
    limit_lock(&seat->place);
    seat->record = limit_record_find(&seat->place);
    if (!seat->record)
        seat->record = limit_record_add(&seat->place, false);
    if (!seat->record)
        outcome = LIMIT_EXHAUSTED;
    else if (seat->record->amount >= most + is_held)
        outcome = LIMIT_REJECTED;
    else
        seat->record->amount += !is_held;
    limit_unlock(&seat->place);
    return outcome;
}

static int refuse(struct context *ctx, struct admission *admission, const struct limit_zone *zone, bool is_full)
{
    const struct limit_conn_conf *conf = limit_conn_conf(ctx->scope);
    log_error(&ctx->log, conf->log_level, 0, "limiting connections%s by zone \"%s\"%s",
              conf->dry_run ? ", dry run," : "", zone->name.ptr, is_full ? ", which is full" : "");
    admission->status = conf->dry_run ? STR("REJECTED_DRY_RUN") : STR("REJECTED");
    return conf->dry_run ? STEP_NEXT : (int)conf->status;
}

/* A request is admitted once. A stream session is admitted again by each server that a name moves it to. */
static int admit(struct context *ctx)
{
    const struct limit_conn_conf *conf = limit_conn_conf(ctx->scope);
    if (!conf->limits.count)
        return STEP_NEXT;
    struct admission *admission = context_data(ctx->main, &limit_conn_module);
    if (admission && ctx->realm != REALM_STREAM)
        return STEP_NEXT;

    size_t held = admission ? admission->seats.count : 0;
    ARRAY_FOR(limit, &conf->limits) {
        struct seat seat;
        if (!limit_place_find(&seat.place, limit->zone, ctx))
            continue;
        if (!admission) {
            admission = context_add_data(ctx->main, &limit_conn_module, sizeof(*admission));
            *admission = (struct admission){ctx->main, STR("PASSED")};
            pool_cleanup(ctx->main->pool, on_context_end, admission);
        }
        bool is_held = held && has_seat(admission, &seat.place);
        enum limit_outcome outcome = take_seat(&seat, limit->most, is_held);
        if (outcome == LIMIT_PASSED && is_held)
            continue;
        limit_zone_count(limit->zone, outcome);
        if (outcome != LIMIT_PASSED) {
            leave_seats(admission, held);
            return refuse(ctx, admission, limit->zone, outcome == LIMIT_EXHAUSTED);
        }
        *ARRAY_PUSH(ctx->main->pool, &admission->seats) = seat;
    }
    return STEP_NEXT;
}

/* The pool goes later, by when a pipelined request may have asked for the same seat. */
static int leave(struct context *ctx)
{
    struct admission *admission = ctx == ctx->main ? context_data(ctx, &limit_conn_module) : NULL;
    if (admission)
        leave_seats(admission, 0);
    return STEP_NEXT;
}

static struct str get_status(struct context *ctx, const struct variable *variable)
{
    const struct admission *admission = context_data(ctx->main, &limit_conn_module);
    return admission ? admission->status : STR_NULL;
}

static bool set_zone(struct conf *cf, void *field)
{
    struct str spec = cf->args[1];
    if (!str_skip(&spec, "zone="))
        return conf_invalid(cf, spec);
    return limit_zone_declare(cf, LIMIT_CONNECTIONS, cf->args[0], spec) != NULL;
}

static bool set_limit(struct conf *cf, void *field)
{
    limit_array *limits = field;
    const struct limit_zone *zone = limit_zone_use(cf, LIMIT_CONNECTIONS, cf->args[0]);
    int64_t most = str_to_number(cf->args[1]);
    if (most < 1 || most > MOST_CONNECTIONS)
        return conf_error(cf, "invalid number of connections \"%s\": expected 1 to %d", cf->args[1].ptr,
                          MOST_CONNECTIONS);
    ARRAY_FOR(limit, limits) {
        if (limit->zone == zone)
            return conf_error(cf, "\"limit_conn\" directive is duplicate for zone \"%s\"", zone->name.ptr);
    }
    *ARRAY_PUSH(cf->pool, limits) = (struct conn_limit){zone, (uint64_t)most};
    return true;
}

static const struct variable variables[] = {
    {"limit_conn_status", VAR_BOTH, get_status, 0, "PASSED, REJECTED or REJECTED_DRY_RUN."},
    {0},
};

static const struct directive directives[] = {
    {"limit_conn_zone", IN_HTTP | IN_STREAM, CONF_ACTION(set_zone, 2, 2, "key zone=name:size", CONF_REPEAT), NULL,
     "Declare a zone that counts connections by key. An empty key is not counted; a full zone refuses new keys."},
    {"limit_conn", IN_HTTP_ANY | IN_STREAM_ANY,
     CONF_CUSTOM(struct limit_conn_conf, limits, set_limit, 2, 2, "zone number", CONF_REPEAT), NULL,
     "Allow each key of the zone this many requests or sessions at a time."},
    {"limit_conn_dry_run", IN_HTTP_ANY | IN_STREAM_ANY, CONF_FLAG(struct limit_conn_conf, dry_run), "off",
     "Count and log, but refuse nobody."},
    {"limit_conn_log_level", IN_HTTP_ANY | IN_STREAM_ANY,
     CONF_ENUM(struct limit_conn_conf, log_level, limit_log_levels), "error",
     "The level at which refusals are logged."},
    {"limit_conn_status", IN_HTTP_ANY, CONF_RANGE(struct limit_conn_conf, status, 400, 599), "503",
     "The status of a refusal."},
    {0},
};

const struct module limit_conn_module = {
    .name = "limit_conn",
    .directives = directives,
    .variables = variables,
    .conf_size = sizeof(struct limit_conn_conf),
    .steps = {[PHASE_PREACCESS] = admit, [PHASE_LOG] = leave},
};
