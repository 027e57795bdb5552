/* Reading, writing and removing the files of a cache. */
#include "http/cache/disk.h"
#include "core/escape.h"
#include "core/log.h"
#include "http/cache/folders.h"
#include "http/cache/index.h"
#include "http/cache/purges.h"
#include "os/draft.h"

#include <errno.h>
#include <fcntl.h>
#include <sys/stat.h>
#include <unistd.h>

#define FILE_MODE 0600

void disk_path(const struct cache_zone *zone, const struct cache_digest *digest, char path[PATH_MAX])
{
    char hex_buffer[2 * MD5_SIZE + 1];
    struct text hex = TEXT_ON(hex_buffer, NULL), out = {.ptr = path, .capacity = PATH_MAX - 1};

    text_hex(&hex, str_of((const char *)digest->bytes, MD5_SIZE));
    text_add(&out, str_c(zone->path));
    for (size_t level = 0, end = hex.len; level < CACHE_LEVELS && zone->levels[level]; level++) {
        end -= zone->levels[level];
        text_char(&out, '/');
        text_add(&out, str_of(hex.ptr + end, zone->levels[level]));
    }
    text_char(&out, '/');
    text_add(&out, text_str(&hex));
    path[out.len] = '\0';
}

static struct cache_file file_of(const struct stat *status)
{
    const uint64_t facts[] = {status->st_ino, (uint64_t)status->st_size, (uint64_t)status->st_mtim.tv_sec,
                              (uint64_t)status->st_mtim.tv_nsec};

    return (struct cache_file){(uint64_t)status->st_size, hash_str(str_of((const char *)facts, sizeof facts)) | 1};
}

/* All zero on failure. */
static struct cache_file inspect(int fd)
{
    struct stat status;

    return fstat(fd, &status) == 0 ? file_of(&status) : (struct cache_file){0};
}

static bool is_unchanged(const char *path, uint64_t seal)
{
    struct stat status;

    return stat(path, &status) == 0 && file_of(&status).seal == seal;
}

bool disk_confirm(struct cache_zone *zone, const struct cache_digest *digest, uint64_t seal, struct cache_entry *entry)
{
    char path[PATH_MAX];

    if (entry_is_trusted(entry))
        return true;
    disk_path(zone, digest, path);
    bool is_there = folder_is_quiet(zone, digest, path, entry->file_seen) || is_unchanged(path, seal);

    if (is_there)
        entry->file_seen = clock_now();
    else
        index_drop(zone, digest, entry);
    return is_there;
}

void disk_close(struct cache_opened *opened)
{
    entry_release(opened->entry);
    block_release(opened->file);
    *opened = (struct cache_opened){0};
}

/* Leaves `*file` zeroed, and errno set, if it cannot be opened. */
static struct cache_opened read_file(const char *path, struct cache_file *file)
{
    struct cache_opened opened = {0};
    int fd = open(path, O_RDONLY | O_NONBLOCK | O_CLOEXEC);

    *file = fd < 0 ? (struct cache_file){0} : inspect(fd);
    if (fd < 0)
        return opened;
    opened.entry = entry_read(fd, file->size);
    if (opened.entry && !opened.entry->body.bytes)
        opened.file = block_of_file(fd);
    else
        close(fd);
    return opened;
}

struct cache_opened disk_open(struct cache_zone *zone, const struct cache_digest *digest, uint64_t seal)
{
    char path[PATH_MAX];
    struct cache_file file;

    disk_path(zone, digest, path);
    struct cache_opened opened = read_file(path, &file);

    if (file.seal != seal)
        disk_close(&opened);
    if (opened.entry)
        index_keep(zone, digest, seal, opened.entry);
    return opened;
}

static enum disk_removal unlink_file(struct cache_zone *zone, const char *path)
{
    if (unlink(path) == 0)
        return REMOVED;
    int error = errno;

    if (error == ENOENT || error == ENOTDIR || (access(path, F_OK) < 0 && errno == ENOENT))
        return REMOVED_NOTHING;
    zone_complain(zone, error, "removing", path);
    return REMOVAL_FAILED;
}

/* Under the shard's `files`. A file that will not go stays doomed. */
static enum disk_removal remove_file(struct cache_zone *zone, const struct cache_digest *digest, const char *path)
{
    enum disk_removal removal = unlink_file(zone, path);

    if (removal == REMOVAL_FAILED)
        index_doom(zone, digest);
    else
        index_remove(zone, digest);
    return removal;
}

/* Lets `files` go meanwhile. */
static bool check_body(struct cache_shard *shard, const struct cache_opened *opened)
{
    pthread_mutex_unlock(&shard->files);
    bool is_sound = entry_verify(opened->entry, opened->file->fd);

    pthread_mutex_lock(&shard->files);
    return is_sound;
}

/* A shard checks one large body at a time, so those who want the same one find it done. They do not wait for it here,
 * or a popular file would take every thread of the pool. */
struct cache_opened disk_load(struct cache_zone *zone, const struct cache_digest *digest)
{
    struct cache_shard *shard = zone_shard(zone, digest);
    char path[PATH_MAX];
    struct cache_file file;

    disk_path(zone, digest, path);
    pthread_mutex_lock(&shard->files);
    struct cache_opened opened = read_file(path, &file);
    int error = file.seal ? 0 : errno;
    bool checks_body = opened.file && index_seal(zone, digest) != file.seal;

    if (checks_body && shard->is_checking) {
        pthread_mutex_unlock(&shard->files);
        disk_close(&opened);
        return (struct cache_opened){.is_busy = true};
    }
    shard->is_checking |= checks_body;
    bool is_sound = opened.entry && (!checks_body || check_body(shard, &opened));

    shard->is_checking &= !checks_body;
    if (error == ENOENT || error == ENOTDIR) {
        if (zone->is_loaded)
            index_remove(zone, digest);
    } else if (error) {
        zone_complain(zone, error, "opening", path);
    } else if (checks_body && !is_unchanged(path, file.seal)) {
        is_sound = false;
    } else if (!is_sound) {
        log_error(NULL, LEVEL_WARN, 0, "cache file \"%s\" is damaged or in another format, and is dropped", path);
        remove_file(zone, digest, path);
    } else if ((is_sound = index_put_checked(zone, digest, file))) {
        index_keep(zone, digest, file.seal, opened.entry);
    }
    pthread_mutex_unlock(&shard->files);
    if (!is_sound)
        disk_close(&opened);
    return opened;
}

static bool is_wanted(const struct cache_zone *zone, const struct cache_saving *saving)
{
    return !*saving->is_purged && purges_admit(zone->purges, &saving->entry->meta);
}

static bool enter_in_index(struct cache_zone *zone, const struct cache_saving *saving, const char *path,
                           struct cache_file file)
{
    if (!index_put_new(zone, &saving->digest, file, saving->is_purged)) {
        remove_file(zone, &saving->digest, path);
        return false;
    }
    index_keep(zone, &saving->digest, file.seal, saving->entry);
    return true;
}

static bool write_draft(struct draft *draft, const struct cache_saving *saving, const char *path)
{
    if (!saving->entry->body.bytes)
        return entry_write(saving->entry, saving->body_fd) && draft_adopt(draft, path, FILE_MODE, saving->body_fd);
    if (!draft_open(draft, path, FILE_MODE))
        return false;
    if (entry_write(saving->entry, draft->fd))
        return true;
    draft_discard(draft);
    return false;
}

static bool save_whole(struct cache_zone *zone, const struct cache_saving *saving, const char *path)
{
    struct cache_shard *shard = zone_shard(zone, &saving->digest);
    struct draft draft;
    bool is_saved = false;

    if (!write_draft(&draft, saving, path)) {
        zone_complain(zone, errno, "writing", path);
        return false;
    }
    struct cache_file file = inspect(draft.fd);

    pthread_mutex_lock(&shard->files);
    if (!is_wanted(zone, saving))
        draft_discard(&draft);
    else if (!draft_publish(&draft))
        zone_complain(zone, errno, "writing", path);
    else
        is_saved = enter_in_index(zone, saving, path, file);
    pthread_mutex_unlock(&shard->files);
    return is_saved;
}

/* In place, to spare copying a large body. A rewrite that is cut short fails its checksum, and is a miss. */
static bool save_records(struct cache_zone *zone, const struct cache_saving *saving, const char *path)
{
    struct cache_shard *shard = zone_shard(zone, &saving->digest);
    bool is_saved = false;

    pthread_mutex_lock(&shard->files);
    uint64_t seal = index_seal(zone, &saving->digest);

    if (is_wanted(zone, saving) && inspect(saving->body_fd).seal == seal) {
        int fd = open(path, O_WRONLY | O_NONBLOCK | O_CLOEXEC);
        bool is_same = fd >= 0 && inspect(fd).seal == seal;

        if (is_same && entry_write(saving->entry, fd) && ftruncate(fd, (off_t)entry_file_size(saving->entry)) == 0)
            is_saved = enter_in_index(zone, saving, path, inspect(fd));
        else if (is_same || (fd < 0 && errno != ENOENT))
            zone_complain(zone, errno, "writing", path);
        if (fd >= 0)
            close(fd);
    }
    pthread_mutex_unlock(&shard->files);
    return is_saved;
}

bool disk_save(struct cache_zone *zone, const struct cache_saving *saving)
{
    char path[PATH_MAX];

    disk_path(zone, &saving->digest, path);
    bool is_saved = (saving->is_refresh && !saving->entry->body.bytes ? save_records : save_whole)(zone, saving, path);

    disk_make_room(zone);
    return is_saved;
}

bool disk_evict(struct cache_zone *zone, uint64_t used_before, uint64_t *freed)
{
    struct cache_digest digest;
    char path[PATH_MAX];
    uint64_t used;

    if (!index_oldest(zone, &digest, &used) || used >= used_before)
        return false;
    struct cache_shard *shard = zone_shard(zone, &digest);

    disk_path(zone, &digest, path);
    pthread_mutex_lock(&shard->files);
    unlink_file(zone, path);
    *freed += index_remove(zone, &digest);
    pthread_mutex_unlock(&shard->files);
    return true;
}

void disk_make_room(struct cache_zone *zone)
{
    uint64_t freed = 0;

    if (zone->node_count > zone->most_nodes)
        disk_evict(zone, UINT64_MAX, &freed);
}

/* They cannot be reached without their primary, so this only frees their space early. */
static void remove_variants(struct cache_zone *zone, const struct cache_digest *primary)
{
    struct pool *pool = pool_create();
    digest_array variants = index_variants(zone, primary, pool);
    char path[PATH_MAX];

    ARRAY_FOR(digest, &variants) {
        disk_path(zone, digest, path);
        remove_file(zone, digest, path);
    }
    pool_destroy(pool);
}

enum disk_removal disk_remove_doomed(struct cache_zone *zone, const struct cache_digest *digest, bool durably)
{
    struct cache_shard *shard = zone_shard(zone, digest);
    enum disk_removal removal = REMOVED_NOTHING;
    char path[PATH_MAX];
    struct cache_file file;

    disk_path(zone, digest, path);
    pthread_mutex_lock(&shard->files);
    if (index_is_doomed(zone, digest)) {
        struct cache_opened opened = read_file(path, &file);

        removal = remove_file(zone, digest, path);
        if (opened.entry && opened.entry->meta.vary.len)
            remove_variants(zone, digest);
        disk_close(&opened);
    }
    pthread_mutex_unlock(&shard->files);
    if (removal != REMOVED || !durably || draft_sync_directory(path))
        return removal;
    zone_complain(zone, errno, "removing", path);
    return REMOVAL_FAILED;
}

bool disk_apply_purges(struct cache_zone *zone, const struct cache_digest *digest)
{
    struct cache_shard *shard = zone_shard(zone, digest);
    char path[PATH_MAX];
    struct cache_file file;

    disk_path(zone, digest, path);
    pthread_mutex_lock(&shard->files);
    struct cache_opened opened = read_file(path, &file);
    bool is_done = file.seal || errno == ENOENT;

    if (is_done && (!opened.entry || purges_cover(zone->purges, &opened.entry->meta)))
        is_done = remove_file(zone, digest, path) != REMOVAL_FAILED;
    pthread_mutex_unlock(&shard->files);
    disk_close(&opened);
    return is_done;
}

void disk_barrier(struct cache_zone *zone)
{
    for (struct cache_shard *shard = zone->shards; shard < zone->shards + CACHE_SHARDS; shard++) {
        pthread_mutex_lock(&shard->files);
        pthread_mutex_unlock(&shard->files);
    }
}
