/* Which files a cache has and when each was last used, with the small entries that are kept in memory.
 * Nothing here touches a file, so any thread may call. */
#pragma once

#include "http/cache/zone.h"

/* What a key takes of keys_zone: its node, the allocator's overhead and its share of the buckets. */
#define INDEX_BYTES_PER_KEY 112

/* A file as it was seen. The seal changes whenever the file does, and is 0 until its content has been checked. */
struct cache_file {
    uint64_t size, seal;
};

struct cache_finding {
    struct cache_entry *entry; /* from memory, with a reference */
    bool may_have_file;
    uint64_t seal;
    unsigned error;   /* the status of a failure that is still cached */
    uint64_t version; /* of the shard */
};

/* Counts as a use, for eviction. */
struct cache_finding index_find(struct cache_zone *zone, const struct cache_digest *digest);
/* 0 if there is no checked file. */
uint64_t index_seal(struct cache_zone *zone, const struct cache_digest *digest);
/* Counts a request for something that is not cached, and returns how many there have been. */
unsigned index_count_miss(struct cache_zone *zone, const struct cache_digest *digest);
void index_put_error(struct cache_zone *zone, const struct cache_digest *digest, unsigned status, time_t until);

/* Notes a file that the loader came upon, unless it is known. */
void index_note_file(struct cache_zone *zone, const struct cache_digest *digest, uint64_t size);
/* Notes a file that was just written. Returns false, and dooms it, if `*is_purged` has been set. */
bool index_put_new(struct cache_zone *zone, const struct cache_digest *digest, struct cache_file file,
                   const atomic_bool *is_purged);
/* Notes a file that was checked. Returns false if it is doomed. */
bool index_put_checked(struct cache_zone *zone, const struct cache_digest *digest, struct cache_file file);
/* Keeps a small entry in memory, if `seal` is still that of its file. */
void index_keep(struct cache_zone *zone, const struct cache_digest *digest, uint64_t seal, struct cache_entry *entry);
/* Takes it out of memory again, unless another has its place. */
void index_drop(struct cache_zone *zone, const struct cache_digest *digest, const struct cache_entry *entry);

/* Makes a file unusable at once, until it is removed or replaced. Returns whether there may be one. */
bool index_doom(struct cache_zone *zone, const struct cache_digest *digest);
bool index_is_doomed(struct cache_zone *zone, const struct cache_digest *digest);
/* Returns the bytes that it had on disk. */
uint64_t index_remove(struct cache_zone *zone, const struct cache_digest *digest);

/* Finds the key that has been unused for longest, and since when. False if there is none. */
bool index_oldest(struct cache_zone *zone, struct cache_digest *digest, uint64_t *used);

typedef ARRAY(struct cache_digest) digest_array;

/* The other variants of a key. It looks at a whole shard, so a loop must not call it. */
digest_array index_variants(struct cache_zone *zone, const struct cache_digest *primary, struct pool *pool);

/* Drops from memory the entries that a purge covers, whatever has become of their files. Not for loops. */
void index_drop_purged(struct cache_zone *zone);
/* Drops entries from memory until they fit their limit. */
void index_trim_memory(struct cache_zone *zone);
void index_clear(struct cache_zone *zone);
