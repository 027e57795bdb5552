/* What a cache knows at run time. All loops and the work pool share it, and it outlives reloads. */
#pragma once

#include "core/hash.h"
#include "core/state.h"
#include "http/cache/cache.h"
#include "http/cache/entry.h"

#include <pthread.h>

#define CACHE_SHARDS 64
#define CACHE_LEVELS 3
/* So many leading bytes of a variant's digest are those of its key's, so they share a shard and can be found. */
#define DIGEST_SHARED 6

/* The name of a file. */
struct cache_digest {
    uint8_t bytes[MD5_SIZE];
};

/* The locks are taken in this order. */
struct cache_shard {
    _Alignas(CACHE_LINE) pthread_mutex_t files; /* keeps files and their nodes in step; never held by a loop */
    bool is_checking;                           /* a large body; under `files` */

    pthread_mutex_t lock; /* guards the rest, briefly */
    struct cache_node **buckets;
    size_t count;
    unsigned bucket_bits;
    struct list nodes, residents; /* the last used first */
    struct list fills;
    uint64_t version; /* counts the entries stored */
};

enum cache_counter { COUNT_RESPONSES, COUNT_BYTES, COUNT_RESPONSES_WRITTEN, COUNT_BYTES_WRITTEN, CACHE_COUNTERS };

struct cache_counters {
    _Atomic uint64_t values[CACHE_STATUSES][CACHE_COUNTERS];
};

struct cache_zone {
    /* Set by the first start. */
    char *path;
    uint8_t levels[CACHE_LEVELS];
    uint64_t started, scatter;
    time_t started_wall;
    struct cache_purges *purges;
    struct cache_keeper *keeper;

    _Atomic uint64_t most_nodes, most_memory;
    _Atomic uint64_t purge_count; /* of every kind */
    atomic_bool is_loaded;        /* the index knows every file */
    _Atomic(struct cache_counters *) counters[THREAD_MAX_LOOPS];

    _Alignas(CACHE_LINE) _Atomic uint64_t node_count;
    _Atomic uint64_t disk_size, memory_size, complained_at;
    atomic_uint next_to_trim;
    struct cache_shard shards[CACHE_SHARDS];
};

/* At load time. A zone is known by its directory and levels, so renaming it loses nothing. */
struct cache_zone *zone_adopt(struct cycle *cycle, struct str path, const uint8_t levels[CACHE_LEVELS]);
/* On the control thread, before the loops see the cache's cycle. */
void zone_start(const struct cache *cache);

static inline struct cache_shard *zone_shard(struct cache_zone *zone, const struct cache_digest *digest)
{
    return &zone->shards[digest->bytes[0] % CACHE_SHARDS];
}

static inline bool digest_eq(const struct cache_digest *a, const struct cache_digest *b)
{
    return memcmp(a, b, sizeof *a) == 0;
}

/* On a loop: adds one to a counter of responses, and `bytes` to the counter after it. */
void zone_count(struct cache_zone *zone, enum cache_status status, enum cache_counter counter, uint64_t bytes);

/* Logs trouble with the disk, unless the zone has lately done so. */
void zone_complain(struct cache_zone *zone, int error, const char *doing, const char *path);
