/* A cache's journal of purges, with its checksums put right unless the first byte is 0. */
#include "config.h"
#include "core/hash.h"
#include "http/cache/purges.h"
#include "http/cache/record.h"
#include "lib/rig.h"

#include <unistd.h>

/* These replace the C library's, since waiting for the disk would take nearly all the time. */
int fsync(int fd)
{
    return 0;
}

int fdatasync(int fd)
{
    return 0;
}

#if WEIR_HAVE_HTTP_CACHE
enum { HEADER_SIZE = 12, NUMBER_SIZE = 8 };

static void repair(struct str journal)
{
    journal = str_drop(journal, HEADER_SIZE);
    for (struct record record; record_next(&journal, &record) && record.value.len >= 2 * NUMBER_SIZE;) {
        char *numbers = (char *)record.value.ptr;
        struct str text = str_drop(record.value, 2 * NUMBER_SIZE);
        uint64_t serial = record_load(numbers, NUMBER_SIZE) & INT64_MAX; /* weir's are microseconds since 1970 */

        record_store(numbers, serial, NUMBER_SIZE);
        record_store(numbers + NUMBER_SIZE, hash_stable(text, serial + record.type), NUMBER_SIZE);
    }
}
#endif

/* Whatever the journal held, a purge that follows it covers what was stored before, and still does after a restart. */
int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
#if WEIR_HAVE_HTTP_CACHE
    static char here[] = ".";
    static struct cache_zone zone = {.path = here};
    struct pool *pool = pool_create();
    struct str journal = pool_str(pool, str_drop(str_of((const char *)data, size), 1));

    rig_start("");
    if (size && data[0])
        repair(journal);
    rig_write(".purges", journal);
    struct cache_purges *purges = purges_load(&zone);
    struct cache_meta stored = {.key = STR("key"), .tags = STR("a, b"), .purge_serial = purges_serial(purges)};

    assert(!purges_cover(purges, &stored));
    assert(purges_add(purges, PURGE_TAG, STR("b")) == PURGE_RECORDED && purges_cover(purges, &stored));
    size_t count = purges_count(purges);

    purges_destroy(purges);
    purges = purges_load(&zone);
    assert(purges_count(purges) == count && purges_cover(purges, &stored));
    purges_destroy(purges);
    pool_destroy(pool);
#endif
    return 0;
}
