/* limit_req: bounds the rate of requests with one key, by a leaky bucket. */
#include "core/limit_zone.h"
#include "http/request.h"

/* A request fills the bucket by this much, so that a rate per minute is what leaks in a millisecond. */
#define REQUEST 60000
#define MOST_REQUESTS 1000000000
/* An empty bucket is forgotten after this many milliseconds. */
#define IDLE_LIMIT 60000

struct request_limit {
    const struct limit_zone *zone;
    uint64_t burst;     /* the level beyond which requests are refused */
    uint64_t undelayed; /* the level beyond which they wait */
};

typedef ARRAY(struct request_limit) limit_array;

struct http_limit_req_conf {
    limit_array limits;
    bool dry_run;
    unsigned log_level;
    int64_t status;
};

MODULE_CONF(http_limit_req, struct http_limit_req_conf)

/* One request's dealings with one limit. */
struct charge {
    const struct request_limit *limit;
    struct limit_place place;
    uint64_t excess; /* the level that the request found */
};

/* Another loop's clock may be a little ahead of this one's. */
static uint64_t level_now(const struct limit_record *record, uint64_t rate)
{
    uint64_t elapsed = clock_now() - MIN(record->time, clock_now());
    return elapsed > record->amount / rate ? 0 : record->amount - elapsed * rate;
}

static void forget_idle(const struct limit_place *place)
{
    for (unsigned i = 0; i < 2; i++) {
        struct limit_record *oldest = limit_record_oldest(place);
        if (!oldest || oldest->time + IDLE_LIMIT > clock_now() || level_now(oldest, place->zone->rate))
            return;
        limit_record_remove(place, oldest);
    }
}

static bool try_charge(struct charge *charge)
{
    const struct limit_place *place = &charge->place;
    limit_lock(place);
    struct limit_record *record = limit_record_find(place);
    if (!record) {
        forget_idle(place);
        record = limit_record_add(place, true);
    }
    charge->excess = level_now(record, place->zone->rate);
    bool fits = charge->excess <= charge->limit->burst;
    if (fits) {
        record->amount = charge->excess + REQUEST;
        record->time = MAX(record->time, clock_now());
    }
    limit_unlock(place);
    return fits;
}

static void refund(const struct charge *charge)
{
    limit_lock(&charge->place);
    struct limit_record *record = limit_record_find(&charge->place);
    if (record)
        record->amount -= MIN(record->amount, REQUEST);
    limit_unlock(&charge->place);
}

static uint64_t delay_of(const struct charge *charge)
{
    const struct request_limit *limit = charge->limit;
    return (charge->excess - MIN(charge->excess, limit->undelayed)) / limit->zone->rate;
}

static void set_status(struct http_request *r, struct str status)
{
    struct str *kept = context_add_data(r->ctx.main, &http_limit_req_module, sizeof(*kept));
    *kept = status;
}

static int refuse(struct http_request *r, const struct charge *charge)
{
    const struct http_limit_req_conf *conf = http_limit_req_conf(r->ctx.scope);
    limit_zone_count(charge->limit->zone, LIMIT_REJECTED);
    log_error(&r->ctx.log, conf->log_level, 0, "limiting requests%s, excess: %.3f by zone \"%s\"",
              conf->dry_run ? ", dry run" : "", (double)charge->excess / REQUEST, charge->limit->zone->name.ptr);
    set_status(r, conf->dry_run ? STR("REJECTED_DRY_RUN") : STR("REJECTED"));
    return conf->dry_run ? STEP_NEXT : (int)conf->status;
}

static int delay(struct http_request *r, const struct charge *charge)
{
    const struct http_limit_req_conf *conf = http_limit_req_conf(r->ctx.scope);
    log_error(&r->ctx.log, MIN(conf->log_level + 1, LEVEL_INFO), 0, "delaying request%s, excess: %.3f, by zone \"%s\"",
              conf->dry_run ? ", dry run" : "", (double)charge->excess / REQUEST, charge->limit->zone->name.ptr);
    set_status(r, conf->dry_run ? STR("DELAYED_DRY_RUN") : STR("DELAYED"));
    if (conf->dry_run)
        return STEP_NEXT;
    http_resume_after(r, delay_of(charge), STEP_NEXT);
    return STEP_TAKEN;
}

/* The request waits as long as the strictest limit says. */
static int admit(struct http_request *r, const struct charge *charges, size_t count)
{
    const struct charge *slowest = charges;
    for (const struct charge *charge = charges; charge < charges + count; charge++) {
        limit_zone_count(charge->limit->zone, delay_of(charge) ? LIMIT_DELAYED : LIMIT_PASSED);
        if (delay_of(charge) > delay_of(slowest))
            slowest = charge;
    }
    if (delay_of(slowest))
        return delay(r, slowest);
    set_status(r, STR("PASSED"));
    return STEP_NEXT;
}

/* A request that any limit refuses counts against none. */
static int check_rate(struct http_request *r)
{
    const limit_array *limits = &http_limit_req_conf(r->ctx.scope)->limits;
    if (!limits->count || context_data(r->ctx.main, &http_limit_req_module))
        return STEP_NEXT;

    struct charge *charges = POOL_ARRAY(r->ctx.pool, struct charge, limits->count);
    size_t count = 0;
    ARRAY_FOR(limit, limits) {
        struct charge *charge = &charges[count];
        charge->limit = limit;
        if (!limit_place_find(&charge->place, limit->zone, &r->ctx))
            continue;
        if (!try_charge(charge)) {
            while (count)
                refund(&charges[--count]);
            return refuse(r, charge);
        }
        count++;
    }
    return count ? admit(r, charges, count) : STEP_NEXT;
}

static struct str get_status(struct context *ctx, const struct variable *variable)
{
    const struct str *status = context_data(ctx->main, &http_limit_req_module);
    return status ? *status : STR_NULL;
}

/* Requests per minute; 0 if the text is malformed. */
static uint64_t parse_rate(struct str text)
{
    bool per_minute = str_ends(text, STR("r/m"));
    if (per_minute || str_ends(text, STR("r/s")))
        text.len -= STR("r/s").len;
    int64_t number = str_to_number(text);
    return number < 1 || number > MOST_REQUESTS ? 0 : (uint64_t)number * (per_minute ? 1 : 60);
}

static bool set_zone(struct conf *cf, void *field)
{
    struct str spec = STR_NULL;
    uint64_t rate = 60;
    for (unsigned i = 1; i < cf->count; i++) {
        struct str option = cf->args[i];
        if (str_skip(&option, "zone="))
            spec = option;
        else if (str_skip(&option, "rate="))
            rate = parse_rate(option);
        else
            return conf_invalid(cf, option);
    }
    if (!spec.ptr)
        return conf_error(cf, "\"limit_req_zone\" must have \"zone\" parameter");
    struct limit_zone *zone = limit_zone_declare(cf, LIMIT_REQUESTS, cf->args[0], spec);
    if (zone)
        zone->rate = rate;
    return zone && (rate || conf_error(cf, "invalid rate: expected one such as 10r/s or 30r/m"));
}

static bool parse_level(struct str text, uint64_t *level)
{
    int64_t requests = str_to_number(text);
    *level = (uint64_t)requests * REQUEST;
    return requests >= 0 && requests <= MOST_REQUESTS;
}

static bool read_option(struct conf *cf, struct request_limit *limit, struct str option)
{
    if (str_skip(&option, "burst="))
        return parse_level(option, &limit->burst);
    if (str_skip(&option, "delay="))
        return parse_level(option, &limit->undelayed);
    if (str_is(option, "nodelay"))
        limit->undelayed = UINT64_MAX;
    else if (str_skip(&option, "zone="))
        limit->zone = limit_zone_use(cf, LIMIT_REQUESTS, option);
    else
        return false;
    return true;
}

static bool set_limit(struct conf *cf, void *field)
{
    limit_array *limits = field;
    struct request_limit limit = {0};
    for (unsigned i = 0; i < cf->count; i++) {
        if (!read_option(cf, &limit, cf->args[i]))
            return conf_invalid(cf, cf->args[i]);
    }
    if (!limit.zone)
        return conf_error(cf, "\"limit_req\" must have \"zone\" parameter");
    ARRAY_FOR(other, limits) {
        if (other->zone == limit.zone)
            return conf_error(cf, "\"limit_req\" directive is duplicate for zone \"%s\"", limit.zone->name.ptr);
    }
    *ARRAY_PUSH(cf->pool, limits) = limit;
    return true;
}

static const struct variable variables[] = {
    {"limit_req_status", VAR_HTTP, get_status, 0, "PASSED, DELAYED, REJECTED, DELAYED_DRY_RUN or REJECTED_DRY_RUN."},
    {0},
};

static const struct directive directives[] = {
    {"limit_req_zone", IN_HTTP, CONF_ACTION(set_zone, 2, 3, "key zone=name:size rate=Nr/s | rate=Nr/m", CONF_REPEAT),
     NULL, "Declare a rate for each key. An empty key is not counted; a full zone forgets the least recently used."},
    {"limit_req", IN_HTTP_ANY,
     CONF_CUSTOM(struct http_limit_req_conf, limits, set_limit, 1, 3,
                 "zone=name [burst=number] [nodelay | delay=number]", CONF_REPEAT),
     NULL, "Delay requests that exceed the zone's rate, and refuse those beyond the burst."},
    {"limit_req_dry_run", IN_HTTP_ANY, CONF_FLAG(struct http_limit_req_conf, dry_run), "off",
     "Count and log, but delay and refuse nothing."},
    {"limit_req_log_level", IN_HTTP_ANY, CONF_ENUM(struct http_limit_req_conf, log_level, limit_log_levels), "error",
     "The level at which refusals are logged. Delays are logged one level lower."},
    {"limit_req_status", IN_HTTP_ANY, CONF_RANGE(struct http_limit_req_conf, status, 400, 599), "503",
     "The status of a refusal."},
    {0},
};

const struct module http_limit_req_module = {
    .name = "http_limit_req",
    .directives = directives,
    .variables = variables,
    .conf_size = sizeof(struct http_limit_req_conf),
    .http = &(const struct http_hooks){.phases[PHASE_PREACCESS] = check_rate},
};
