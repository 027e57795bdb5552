/* The caches of a configuration and their figures, for code outside the cache module. */
#pragma once

#include "core/cycle.h"

/* The values of $upstream_cache_status. */
enum cache_status {
    CACHE_UNUSED,
    CACHE_MISS,
    CACHE_BYPASS,
    CACHE_EXPIRED,
    CACHE_STALE,
    CACHE_UPDATING,
    CACHE_REVALIDATED,
    CACHE_HIT,
    CACHE_STATUSES,
};

/* Background work goes in slices of at most so many files and milliseconds, with a pause after each. */
struct cache_pace {
    int64_t files, threshold, sleep;
};

/* Times are in milliseconds. */
struct cache_limits {
    int64_t keys_size, memory, inactive;
    int64_t max_size; /* INT64_MAX for none */
    int64_t min_free;
    struct cache_pace manager, loader, purger;
    bool purges_eagerly;
};

/* One *_cache_path. It belongs to its cycle; the zone is handed on from one cycle to the next. */
struct cache {
    struct str name, path;
    bool uses_temp_path;
    struct cache_limits limits;
    struct cache_zone *zone;
};

typedef ARRAY(const struct cache *) cache_array;

/* In the order of the configuration. */
const cache_array *cache_list(struct cycle *cycle);

struct cache_totals {
    uint64_t entries;      /* keys in the index */
    uint64_t size, memory; /* bytes on disk, and in the memory tier */
    bool cold;             /* the directory is still being read, so `entries` and `size` fall short */
    struct cache_traffic {
        uint64_t responses, bytes; /* body bytes; those of a subrequest count with its main request */
        uint64_t responses_written, bytes_written;
    } by_status[CACHE_STATUSES];
};

/* Sums the loops' counters. Any thread may call. */
struct cache_totals cache_totals(const struct cache *cache);

/* Such as "HIT"; absent for CACHE_UNUSED. */
struct str cache_status_name(enum cache_status status);
