/* A cached response, in memory and in its file. docs/cache-format.md describes the file. Any thread may call. */
#pragma once

#include "core/chain.h"
#include "core/list.h"
#include "http/head.h"
#include "os/clock.h"

/* A file is this header, the body, and the records that describe it. */
#define ENTRY_HEADER_SIZE 40
/* A body up to this size is read and written in one piece, and may stay in memory. */
#define ENTRY_SMALL_BODY ((size_t)64 * 1024)

/* For so many milliseconds a copy in memory is served without a look at its file. */
#define ENTRY_TRUSTED_MS 1000

enum entry_flags {
    ENTRY_NEVER_STALE = 1 << 0, /* once expired, it may be used only after revalidation */
    ENTRY_FROM_HEAD = 1 << 1,   /* it answered a HEAD, so its body is missing */
};

/* What the records say. Times are in wall milliseconds. */
struct cache_meta {
    struct str key;
    struct str vary, variant; /* the response's Vary, and what the request had in those fields */
    struct str tags;
    struct response_head head; /* content_length is the announced one */
    uint64_t born;             /* when its age was 0 */
    uint64_t expires;
    uint64_t while_updating, if_error; /* for how long after that it may be used */
    uint64_t family;                   /* names the files of the key's other variants */
    uint64_t purge_serial;             /* of the last purge before it was asked for */
    uint64_t flags;
};

struct cache_body {
    uint64_t len, checksum;
    const char *bytes; /* NULL when it is in a file */
};

/* Its block counts the references. Only the index's part changes. */
struct cache_entry {
    struct block block;
    struct cache_meta meta;
    struct cache_body body;
    time_t last_modified;
    struct str records;
    size_t size; /* of the allocation */

    /* The index's, under the shard's lock. */
    atomic_bool is_resident;
    _Atomic uint64_t file_seen; /* when its file was last known to be there; it needs no lock */

    struct cache_node *node;
    struct link link;

    struct field fields[];
};

struct str entry_encode(const struct cache_meta *meta, struct pool *pool);
/* Copies the records and any bytes. Returns NULL if the records are malformed. */
struct cache_entry *entry_create(struct str records, struct cache_body body);

static inline struct cache_entry *entry_hold(struct cache_entry *entry)
{
    block_hold(&entry->block);
    return entry;
}

static inline void entry_release(struct cache_entry *entry)
{
    if (entry)
        block_release(&entry->block);
}

static inline bool entry_is_trusted(const struct cache_entry *entry)
{
    return clock_now() < entry->file_seen + ENTRY_TRUSTED_MS;
}

/* Reads a file of `size` bytes; NULL if it is not a sound entry. A small body is read and checked too. */
struct cache_entry *entry_read(int fd, uint64_t size);
/* Checks a large body. */
bool entry_verify(const struct cache_entry *entry, int fd);
/* Writes all but a large body, which is in the file already. Returns false with errno set. */
bool entry_write(const struct cache_entry *entry, int fd);
uint64_t entry_file_size(const struct cache_entry *entry);
