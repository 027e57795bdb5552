/* When a cache's directories last changed. */
#include "http/cache/folders.h"
#include "core/text.h"
#include "os/clock.h"
#include "os/memory.h"
#include "os/thread.h"

#include <sys/stat.h>

#define MOST_DIGITS 3 /* beyond levels=1:2, a directory is hardly ever asked about twice in a second */
#define LOOK_EVERY_MS 1000
/* Timestamps are read to the second, and `seen` may itself rest on a look that was a second old. */
#define MARGIN_MS 3000

struct folder {
    uint64_t name_hash;
    uint64_t looked_at;
    uint64_t changed_at; /* wall milliseconds */
};

static _Thread_local struct folder *folders;

static void look_at(struct folder *folder, struct str name)
{
    char buffer[PATH_MAX];
    struct text path = TEXT_ON(buffer, NULL);
    struct stat status;

    text_add(&path, name);
    folder->looked_at = clock_now();
    folder->changed_at = stat(text_str(&path).ptr, &status) == 0 ? (uint64_t)status.st_ctime * 1000 : clock_wall_ms();
}

bool folder_is_quiet(const struct cache_zone *zone, const struct cache_digest *digest, const char *path, uint64_t seen)
{
    unsigned digits = 0;

    for (size_t level = 0; level < CACHE_LEVELS; level++)
        digits += zone->levels[level];
    if (digits > MOST_DIGITS || thread_loop_index < 0 || !seen || seen > clock_now())
        return false;
    if (!folders)
        folders = memory_zeroed(sizeof *folders << 4 * MOST_DIGITS);
    unsigned tail = (unsigned)digest->bytes[MD5_SIZE - 2] << 8 | digest->bytes[MD5_SIZE - 1];
    struct folder *folder = &folders[tail & ((1u << 4 * digits) - 1)];
    struct str name = str_of(path, (size_t)(strrchr(path, '/') - path));
    uint64_t name_hash = hash_str(name);

    if (folder->name_hash != name_hash || clock_now() - folder->looked_at >= LOOK_EVERY_MS)
        look_at(folder, name);
    folder->name_hash = name_hash;
    return folder->changed_at + MARGIN_MS < clock_wall_ms() - (clock_now() - seen);
}

void folders_loop_end(void)
{
    free(folders);
    folders = NULL;
}
