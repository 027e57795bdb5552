/* Token buckets for the bytes of each client connection, and of all those on a loop. */
#include "event/modules/connection_rate.h"
#include "core/conf.h"
#include "event/engine.h"
#include "os/random.h"

/* A connection that has run dry tries again after one to two of these. Chance shares a loop's bucket out fairly. */
#define PAUSE_MS 40

struct rate {
    uint64_t per_second; /* 0 for no limit */
    uint64_t burst;
};

struct rates {
    struct rate of[CONN_DIRECTIONS];
};

struct rate_conf {
    struct rates connection, worker;
};

MODULE_CONF(connection_rate, struct rate_conf)

struct bucket {
    struct rate rate;
    double tokens;
    uint64_t filled_at;
};

struct rate_meter {
    struct conn_meter base;
    struct conn *conn;  /* what waits out a pause: over TCP this, */
    struct defer *wake; /* and otherwise this */
    struct timer pause;
    struct bucket buckets[CONN_DIRECTIONS];
};

static _Thread_local struct bucket loop_buckets[CONN_DIRECTIONS];

static void set_rate(struct bucket *bucket, struct rate rate)
{
    if (rate.per_second != bucket->rate.per_second || rate.burst != bucket->rate.burst)
        *bucket = (struct bucket){rate, (double)rate.burst, clock_now()};
}

static size_t tokens_in(struct bucket *bucket)
{
    if (!bucket->rate.per_second)
        return SIZE_MAX;
    double earned = (double)bucket->rate.per_second * (double)(clock_now() - bucket->filled_at) / 1000;

    bucket->tokens = MIN(bucket->tokens + earned, (double)bucket->rate.burst);
    bucket->filled_at = clock_now();
    return bucket->tokens < 1 ? 0 : (size_t)bucket->tokens;
}

/* A small burst must be drawn on often enough for the rate to be reached. */
static uint64_t pause_for(const struct bucket *bucket)
{
    const struct rate *rate = &bucket->rate;
    double filling = (double)rate->burst * 1000 / (double)rate->per_second;
    uint64_t pause = filling >= 2 * PAUSE_MS ? PAUSE_MS : MAX((uint64_t)filling / 2, 1);

    return pause + random_fast() % pause;
}

size_t rate_meter_allowance(struct rate_meter *meter, enum conn_direction direction)
{
    size_t own = tokens_in(&meter->buckets[direction]), shared = tokens_in(&loop_buckets[direction]);

    if ((!own || !shared) && !timer_is_set(&meter->pause))
        timer_set(&meter->pause, pause_for(own ? &loop_buckets[direction] : &meter->buckets[direction]));
    return MIN(own, shared);
}

void rate_meter_charge(struct rate_meter *meter, enum conn_direction direction, size_t bytes)
{
    meter->buckets[direction].tokens -= (double)bytes;
    loop_buckets[direction].tokens -= (double)bytes;
}

void rate_meter_destroy(struct rate_meter *meter)
{
    timer_stop(&meter->pause);
    free(meter);
}

static void end_pause(struct timer *timer)
{
    const struct rate_meter *meter = CONTAINER_OF(timer, struct rate_meter, pause);

    if (meter->wake) {
        loop_defer(meter->wake);
    } else if (!meter->conn->closed) {
        conn_wake(meter->conn);
        conn_flush(meter->conn);
    }
}

static bool limits(const struct rates *rates)
{
    return rates->of[CONN_READ].per_second || rates->of[CONN_WRITE].per_second;
}

struct rate_meter *rate_meter_create(const struct scope *server, struct defer *wake)
{
    const struct rate_conf *conf = connection_rate_conf(server);

    if (!limits(&conf->connection) && !limits(&conf->worker))
        return NULL;
    struct rate_meter *meter = NEW(struct rate_meter);

    meter->wake = wake;
    meter->pause.fire = end_pause;
    for (enum conn_direction direction = 0; direction < CONN_DIRECTIONS; direction++)
        set_rate(&meter->buckets[direction], conf->connection.of[direction]);
    return meter;
}

static struct rate_meter *meter_of(const struct conn *conn)
{
    return CONTAINER_OF(conn->meter, struct rate_meter, base);
}

static size_t allowance(struct conn *conn, enum conn_direction direction)
{
    meter_of(conn)->conn = conn;
    return rate_meter_allowance(meter_of(conn), direction);
}

static void charge(struct conn *conn, enum conn_direction direction, size_t bytes)
{
    rate_meter_charge(meter_of(conn), direction, bytes);
}

static void release(struct conn *conn)
{
    rate_meter_destroy(meter_of(conn));
}

struct conn_meter *connection_rate_meter(const struct scope *server)
{
    struct rate_meter *meter = rate_meter_create(server, NULL);

    if (!meter)
        return NULL;
    meter->base = (struct conn_meter){allowance, charge, release};
    return &meter->base;
}

static void loop_start(struct cycle *cycle)
{
    const struct scope *http = cycle->realms[REALM_HTTP];

    for (enum conn_direction direction = 0; direction < CONN_DIRECTIONS; direction++)
        set_rate(&loop_buckets[direction], connection_rate_conf(http ? http : cycle->root)->worker.of[direction]);
}

static bool set_rates(struct conf *cf, void *field)
{
    static const struct conf_name directions[] = {{"read", CONN_READ}, {"write", CONN_WRITE}, {0}};
    struct rates *rates = field;

    *rates = (struct rates){0};
    if (cf->count == 1 && str_is(cf->args[0], "off"))
        return true;
    for (unsigned i = 0; i < cf->count; i++) {
        struct str value = cf->args[i];
        const struct conf_name *direction = conf_find_name(directions, str_cut(&value, '='));
        int64_t rate = conf_parse_size(str_cut(&value, ':')), burst = value.ptr ? conf_parse_size(value) : 0;

        if (!direction || rate < 0 || burst < 0)
            return conf_invalid(cf, cf->args[i]);
        rates->of[direction->value] = (struct rate){(uint64_t)rate, (uint64_t)(burst ? burst : rate)};
    }
    return true;
}

#define RATES(field)                                                                                                   \
    CONF_CUSTOM(struct rate_conf, field, set_rates, 1, 2, "[read=rate[:burst]] [write=rate[:burst]] | off", 0)

static const struct directive directives[] = {
    {"connection_rate", IN_HTTP | IN_SERVER, RATES(connection), "off",
     "Bytes a second for each client connection; a burst is one second's worth unless given. "
     "The address's default server decides."},
    {"worker_rate", IN_MAIN | IN_HTTP, RATES(worker), "off", "The same for all the HTTP clients of one loop together."},
    {0},
};

const struct module connection_rate_module = {
    .name = "connection_rate",
    .directives = directives,
    .conf_size = sizeof(struct rate_conf),
    .loop_start = loop_start,
    .always = true,
};
