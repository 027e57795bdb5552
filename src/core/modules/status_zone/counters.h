/* The counters of one zone, and the sets of zones that variables name. Both outlive reloads. */
#pragma once

#include "core/counter.h"
#include "core/modules/status_zone/status_zone.h"

#define ZONE_MAX_NAME 255

/* One loop's share, which only that loop changes. */
struct zone_tally {
    _Atomic uint64_t figures[ZONE_FIGURES];
    _Atomic uint64_t durations[LATENCY_BUCKETS], duration_sum;
    _Atomic(_Atomic uint64_t *) statuses[ZONE_STATUSES / 100]; /* a hundred at a time, from first use */
};

/* At load time. */
struct zone_counters *zone_counters_adopt(struct cycle *cycle, struct str key);
struct zone_set *zone_set_adopt(struct cycle *cycle, struct str key, size_t most);

/* On a loop. */
struct zone_tally *zone_own_tally(struct zone_counters *counters);
void zone_count_status(struct zone_tally *tally, unsigned status);
/* The zone of this name, which is added if there is room; or NULL. Only adding takes a lock. */
struct zone_counters *zone_set_find(struct zone_set *set, struct str name);

/* Appends the set's zones, oldest first. Any thread may call. */
void zone_set_list(const struct zone_set *set, bool has_tls, struct pool *pool, zone_listing_array *listings);
