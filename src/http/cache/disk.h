/* A cache's files, kept in step with its index. Only disk_path(), disk_confirm() and disk_open() are for loops. */
#pragma once

#include "http/cache/zone.h"

#include <limits.h>

void disk_path(const struct cache_zone *zone, const struct cache_digest *digest, char path[PATH_MAX]);

/* Both are the holder's to release. */
struct cache_opened {
    struct cache_entry *entry; /* NULL if there is none to use */
    struct block *file;        /* for a large body */
    bool is_busy;              /* there is nothing yet: ask disk_load() again soon */
};

void disk_close(struct cache_opened *opened);

/* Whether an entry from memory may be served. It is dropped if its file has been removed from outside. */
bool disk_confirm(struct cache_zone *zone, const struct cache_digest *digest, uint64_t seal, struct cache_entry *entry);
/* Opens a file that has been checked before. It gives nothing if the file has changed since: then try disk_load(). */
struct cache_opened disk_open(struct cache_zone *zone, const struct cache_digest *digest, uint64_t seal);
/* Opens and checks a file, and removes it unless it is sound. */
struct cache_opened disk_load(struct cache_zone *zone, const struct cache_digest *digest);

struct cache_saving {
    struct cache_digest digest;
    struct cache_entry *entry;
    int body_fd;     /* holds a large body: an unnamed file, or else */
    bool is_refresh; /* the entry's own, which gets new records */
    const atomic_bool *is_purged;
};

/* Returns false if the entry has been purged, or after zone_complain(). */
bool disk_save(struct cache_zone *zone, const struct cache_saving *saving);

/* Removes the file and the key that have been unused for longest, if that is since before `used_before`.
 * Adds the size to `*freed`. */
bool disk_evict(struct cache_zone *zone, uint64_t used_before, uint64_t *freed);
/* Evicts if the index is over its limit. */
void disk_make_room(struct cache_zone *zone);

enum disk_removal { REMOVED_NOTHING, REMOVED, REMOVAL_FAILED };

/* Removes a doomed file, and its variants. With `durably`, the removal survives a power cut. */
enum disk_removal disk_remove_doomed(struct cache_zone *zone, const struct cache_digest *digest, bool durably);
/* Removes a file if a purge by prefix or tag covers it. Returns false if it should have gone and has not. */
bool disk_apply_purges(struct cache_zone *zone, const struct cache_digest *digest);
/* Waits for the saves in progress. */
void disk_barrier(struct cache_zone *zone);
