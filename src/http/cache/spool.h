/* A body on its way into the cache: in memory while it is small, then in an unnamed file laid out as an entry's.
 * What has been appended never moves, so it can be sent while more arrives. It belongs to one loop. */
#pragma once

#include "http/cache/entry.h"

#include <xxhash.h>

struct cache_spool {
    const char *directory;
    size_t capacity; /* of the memory */
    struct spool_memory *memory;
    struct block *file;
    XXH3_state_t *hash;
    uint64_t len;
};

void spool_open(struct cache_spool *spool, const char *directory, int64_t announced_len);
/* Appends `body`, which is in memory and stays as it is. Returns false with errno set. */
bool spool_append(struct cache_spool *spool, const struct chain *body);
/* Adds the bytes from `offset` on to `out`. */
void spool_read(const struct cache_spool *spool, uint64_t offset, struct chain *out);
/* The bytes, if it has any, last until spool_close(). */
struct cache_body spool_body(const struct cache_spool *spool);
void spool_close(struct cache_spool *spool);
