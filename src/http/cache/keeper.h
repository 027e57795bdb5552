/* A cache's background work: loading the index, evicting, and applying purges to the files.
 * The first loop times it, and the work pool does it in slices. */
#pragma once

#include "http/cache/zone.h"

struct cache_keeper *keeper_create(struct cache_zone *zone);
void keeper_destroy(struct cache_keeper *keeper);

/* On the first loop, as a cycle that has the cache becomes current and as it is replaced. */
void keeper_attach(const struct cache *cache);
void keeper_detach(const struct cache *cache);
