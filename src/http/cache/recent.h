/* The entries that this loop has served from memory within the last second. Finding one takes no MD5 and no lock.
 * They are all forgotten each second, so the index still learns what is in use. */
#pragma once

#include "http/cache/zone.h"

/* With no reference of its own: it lasts until the next call on this loop. NULL if there is none. */
struct cache_entry *recent_find(const struct cache_zone *zone, struct str key);
/* `purge_count` is the zone's, from before the entry was looked up. */
void recent_add(const struct cache_zone *zone, struct cache_entry *entry, uint64_t purge_count);
/* Before the loop's thread ends. */
void recent_end(void);
