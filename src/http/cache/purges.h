/* Purges by prefix and by tag. Each is a rule that covers the entries asked for before it. It is kept, in memory
 * and in a journal, until every file has been held against it. Any thread may call, but not a loop where it blocks. */
#pragma once

#include "http/cache/zone.h"

/* The values are those of the journal. */
enum purge_kind { PURGE_PREFIX = 1, PURGE_TAG = 2 };

/* Blocks. */
struct cache_purges *purges_load(struct cache_zone *zone);
void purges_destroy(struct cache_purges *purges);

/* The serial number of the latest purge. They only grow, also across restarts. */
uint64_t purges_serial(const struct cache_purges *purges);
/* That of the latest whose rule has been forgotten. */
uint64_t purges_retired(const struct cache_purges *purges);
bool purges_cover(struct cache_purges *purges, const struct cache_meta *meta);
/* Whether a response may be stored: no purge covers it, nor can one that has been forgotten. */
bool purges_admit(struct cache_purges *purges, const struct cache_meta *meta);

enum purge_result { PURGE_RECORDED, PURGE_TOO_MANY, PURGE_NOT_DURABLE };

/* `text` is one prefix, or a list of tags. Blocks. */
enum purge_result purges_add(struct cache_purges *purges, enum purge_kind kind, struct str text);
size_t purges_count(const struct cache_purges *purges);
/* Forgets the rules up to `serial`, which no file falls under any more. Blocks. */
void purges_retire(struct cache_purges *purges, uint64_t serial);
