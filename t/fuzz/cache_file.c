/* A cache file: as it is, and with its checksums put right, which a fuzzer would never guess. */
#include "config.h"
#include "core/hash.h"
#include "core/pool.h"
#include "http/cache/entry.h"
#include "http/cache/record.h"
#include "lib/rig.h"
#include "os/file.h"

#include <sys/mman.h>
#include <unistd.h>

#if WEIR_HAVE_HTTP_CACHE
/* Encoding what was decoded, and decoding that, loses nothing. */
static void check_records(const struct cache_entry *entry)
{
    struct pool *pool = pool_create();
    struct str records = entry_encode(&entry->meta, pool);
    struct cache_entry *again = entry_create(records, entry->body);

    assert(again && str_eq(entry_encode(&again->meta, pool), records));
    assert(str_eq(again->meta.key, entry->meta.key) && again->meta.expires == entry->meta.expires);
    assert(again->meta.head.content_length == entry->meta.head.content_length);
    entry_release(again);
    pool_destroy(pool);
}

static void check_file(int fd, const struct cache_entry *entry)
{
    uint64_t size = entry_file_size(entry);

    assert(ftruncate(fd, 0) == 0 && entry_write(entry, fd));
    struct cache_entry *again = entry_read(fd, size);

    assert(again && str_eq(again->records, entry->records) && entry_verify(again, fd));
    assert(!entry_read(fd, size - 1) && !entry_read(fd, size + 1));
    entry_release(again);
}

/* Takes all that follows the body as records, whatever else the header says. */
static struct cache_entry *repaired(struct str file)
{
    const size_t at_body_len = 16;

    if (file.len < ENTRY_HEADER_SIZE)
        return NULL;
    struct str rest = str_drop(file, ENTRY_HEADER_SIZE);
    struct str body = str_take(rest, MIN(record_load(file.ptr + at_body_len, 8), ENTRY_SMALL_BODY));

    return entry_create(str_drop(rest, body.len), (struct cache_body){body.len, hash_stable(body, 0), body.ptr});
}
#endif

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
#if WEIR_HAVE_HTTP_CACHE
    int fd = memfd_create("entry", MFD_CLOEXEC);

    assert(fd >= 0 && file_write_all(fd, data, size));
    struct cache_entry *entry = entry_read(fd, size);

    if (entry) {
        assert(entry_file_size(entry) == size && (entry_verify(entry, fd) || !entry->body.bytes));
        check_records(entry);
        entry_release(entry);
    }
    if ((entry = repaired(str_of((const char *)data, size)))) {
        check_records(entry);
        check_file(fd, entry);
        entry_release(entry);
    }
    close(fd);
#endif
    return 0;
}
