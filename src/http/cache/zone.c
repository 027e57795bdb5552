/* The life of a cache's run-time state, and its counters. */
#include "http/cache/zone.h"
#include "core/counter.h"
#include "core/log.h"
#include "http/cache/index.h"
#include "http/cache/keeper.h"
#include "http/cache/purges.h"
#include "os/clock.h"
#include "os/random.h"

#define COMPLAINT_INTERVAL ((uint64_t)10 * 60 * 1000)

static void init(void *state)
{
    struct cache_zone *zone = state;

    for (struct cache_shard *shard = zone->shards; shard < zone->shards + CACHE_SHARDS; shard++) {
        pthread_mutex_init(&shard->files, NULL);
        pthread_mutex_init(&shard->lock, NULL);
    }
}

static void destroy(void *state)
{
    struct cache_zone *zone = state;

    if (!zone->path)
        return;
    index_clear(zone);
    keeper_destroy(zone->keeper);
    purges_destroy(zone->purges);
    for (size_t i = 0; i < THREAD_MAX_LOOPS; i++)
        free(zone->counters[i]);
    free(zone->path);
}

static const struct state_kind zone_kind = {"cache", sizeof(struct cache_zone), init, destroy};

struct cache_zone *zone_adopt(struct cycle *cycle, struct str path, const uint8_t levels[CACHE_LEVELS])
{
    return state_adopt(cycle, &zone_kind, pool_join(cycle->pool, str_of((const char *)levels, CACHE_LEVELS), path));
}

static void open_zone(struct cache_zone *zone, struct str path)
{
    clock_update();
    zone->path = memcpy(memory_zeroed(path.len + 1), path.ptr, path.len);
    memcpy(zone->levels, state_name(zone).ptr, CACHE_LEVELS);
    zone->started = clock_now();
    zone->started_wall = clock_wall();
    random_bytes(&zone->scatter, sizeof zone->scatter);
    zone->scatter |= 1;
    zone->purges = purges_load(zone);
    zone->keeper = keeper_create(zone);
}

void zone_start(const struct cache *cache)
{
    struct cache_zone *zone = cache->zone;

    if (!zone->path)
        open_zone(zone, cache->path);
    zone->most_nodes = (uint64_t)cache->limits.keys_size / INDEX_BYTES_PER_KEY;
    zone->most_memory = (uint64_t)cache->limits.memory;
}

void zone_count(struct cache_zone *zone, enum cache_status status, enum cache_counter counter, uint64_t bytes)
{
    struct cache_counters *counters = zone->counters[thread_loop_index];

    if (!counters)
        zone->counters[thread_loop_index] = counters = memory_aligned(sizeof *counters);
    counter_add(&counters->values[status][counter], 1);
    counter_add(&counters->values[status][counter + 1], bytes);
}

struct cache_totals cache_totals(const struct cache *cache)
{
    const struct cache_zone *zone = cache->zone;
    struct cache_totals totals = {zone->node_count, zone->disk_size, zone->memory_size, !zone->is_loaded};

    for (size_t i = 0; i < THREAD_MAX_LOOPS; i++) {
        const struct cache_counters *counters = zone->counters[i];

        for (size_t status = 0; counters && status < CACHE_STATUSES; status++) {
            struct cache_traffic *sum = &totals.by_status[status];

            sum->responses += counters->values[status][COUNT_RESPONSES];
            sum->bytes += counters->values[status][COUNT_BYTES];
            sum->responses_written += counters->values[status][COUNT_RESPONSES_WRITTEN];
            sum->bytes_written += counters->values[status][COUNT_BYTES_WRITTEN];
        }
    }
    return totals;
}

struct str cache_status_name(enum cache_status status)
{
    static const struct str names[CACHE_STATUSES] = {
        [CACHE_MISS] = STR_INIT("MISS"),         [CACHE_BYPASS] = STR_INIT("BYPASS"),
        [CACHE_EXPIRED] = STR_INIT("EXPIRED"),   [CACHE_STALE] = STR_INIT("STALE"),
        [CACHE_UPDATING] = STR_INIT("UPDATING"), [CACHE_REVALIDATED] = STR_INIT("REVALIDATED"),
        [CACHE_HIT] = STR_INIT("HIT"),
    };

    return names[status];
}

void zone_complain(struct cache_zone *zone, int error, const char *doing, const char *path)
{
    uint64_t last = zone->complained_at;

    if ((!last || clock_now() >= last + COMPLAINT_INTERVAL) &&
        atomic_compare_exchange_strong(&zone->complained_at, &last, clock_now()))
        log_error(NULL, LEVEL_CRIT, error, "cache \"%s\": %s \"%s\" failed", zone->path, doing, path);
}
