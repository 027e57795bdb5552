/* The loader, the manager and the purger of a cache. */
#include "http/cache/keeper.h"
#include "event/work.h"
#include "http/cache/disk.h"
#include "http/cache/index.h"
#include "http/cache/purges.h"
#include "os/draft.h"

#include <errno.h>
#include <fcntl.h>
#include <fts.h>
#include <sys/stat.h>
#include <sys/statvfs.h>
#include <unistd.h>

#define IDLE_PAUSE 1000
#define FAILURE_PAUSE 60000
#define NO_MORE (-1)
/* Without purger=on, rules are applied to the files once there are so many, or after the `inactive` time. */
#define RULES_WORTH_A_WALK 1000

enum chore_kind { LOADER, MANAGER, PURGER, CHORES };

struct chore {
    /* Does one slice, and returns the pause before the next. */
    int64_t (*step)(struct chore *chore);
    struct cache_zone *zone;
    struct timer timer;
    struct work work;
    bool is_running;

    /* The pool thread's, while it runs. */
    struct cache_limits limits;
    int64_t pause, files_left;
    uint64_t deadline;
    FTS *walk;
    bool has_failed;
    uint64_t serial, due; /* the purger's */
};

struct cache_keeper {
    struct cache_limits limits;
    unsigned cycles;
    struct chore chores[CHORES];
};

static void begin_slice(struct chore *chore, const struct cache_pace *pace)
{
    chore->files_left = pace->files;
    chore->deadline = clock_now() + (uint64_t)pace->threshold;
}

/* Counts a file, and says whether the slice may go on. */
static bool has_time(struct chore *chore)
{
    clock_update();
    return --chore->files_left > 0 && clock_now() < chore->deadline;
}

static bool parse_digest(struct str name, struct cache_digest *digest)
{
    if (name.len != 2 * sizeof digest->bytes)
        return false;
    for (size_t i = 0; i < MD5_SIZE; i++) {
        int64_t byte = str_to_hex(str_of(name.ptr + 2 * i, 2));

        if (byte < 0)
            return false;
        digest->bytes[i] = (uint8_t)byte;
    }
    return true;
}

/* Removes what a crash or other levels have left behind. Files that are not the cache's are left alone. */
static bool is_entry(const struct cache_zone *zone, const FTSENT *item, struct cache_digest *digest)
{
    struct str name = str_of(item->fts_name, item->fts_namelen);
    char path[PATH_MAX];
    struct stat status;

    if (parse_digest(name, digest)) {
        disk_path(zone, digest, path);
        if (strcmp(path, item->fts_path) == 0)
            return true;
        unlink(item->fts_path);
    } else if (str_starts(name, STR(".")) && str_ends(name, STR(DRAFT_SUFFIX)) && lstat(item->fts_path, &status) == 0 &&
               status.st_mtime < zone->started_wall) {
        unlink(item->fts_path);
    }
    return false;
}

/* Another cache may lie inside this one, so only directories that could be levels are entered. */
static bool is_level(const FTSENT *item)
{
    return item->fts_level == 0 || (item->fts_level <= CACHE_LEVELS && item->fts_namelen <= 2 &&
                                    str_to_hex(str_of(item->fts_name, item->fts_namelen)) >= 0);
}

typedef void entry_visitor(struct chore *chore, const struct cache_digest *digest, const char *path);

static void visit_item(struct chore *chore, FTSENT *item, entry_visitor *visit)
{
    struct cache_digest digest;

    if (item->fts_info == FTS_D && !is_level(item)) {
        fts_set(chore->walk, item, FTS_SKIP);
    } else if ((item->fts_info == FTS_DNR || item->fts_info == FTS_ERR) && item->fts_errno != ENOENT) {
        zone_complain(chore->zone, item->fts_errno, "reading", item->fts_path);
        chore->has_failed = true;
    } else if ((item->fts_info == FTS_NSOK || item->fts_info == FTS_F) && is_entry(chore->zone, item, &digest)) {
        visit(chore, &digest, item->fts_path);
    }
}

/* Goes on through the cache's directory for one slice. Returns true at its end. */
static bool walk_on(struct chore *chore, const struct cache_pace *pace, entry_visitor *visit)
{
    char *const roots[] = {chore->zone->path, NULL};

    if (!chore->walk) {
        chore->walk = fts_open(roots, FTS_PHYSICAL | FTS_COMFOLLOW | FTS_NOCHDIR | FTS_NOSTAT, NULL);
        chore->has_failed = !chore->walk;
        if (!chore->walk)
            return true;
    }
    begin_slice(chore, pace);
    for (FTSENT *item; (item = fts_read(chore->walk));) {
        chore->files_left += item->fts_info == FTS_D || item->fts_info == FTS_DP;
        visit_item(chore, item, visit);
        if (!has_time(chore))
            return false;
    }
    chore->has_failed |= errno != 0;
    fts_close(chore->walk);
    chore->walk = NULL;
    return true;
}

static void load_file(struct chore *chore, const struct cache_digest *digest, const char *path)
{
    struct stat status;

    if (lstat(path, &status) < 0)
        return;
    index_note_file(chore->zone, digest, (uint64_t)status.st_size);
    disk_make_room(chore->zone);
}

static int64_t load(struct chore *chore)
{
    if (!walk_on(chore, &chore->limits.loader, load_file))
        return chore->limits.loader.sleep;
    chore->zone->is_loaded = !chore->has_failed;
    return chore->has_failed ? FAILURE_PAUSE : NO_MORE;
}

static uint64_t space_lacking(const struct chore *chore)
{
    uint64_t wanted = (uint64_t)chore->limits.min_free;
    struct statvfs status;

    if (!wanted || statvfs(chore->zone->path, &status) < 0)
        return 0;
    return wanted - MIN(wanted, (uint64_t)status.f_bavail * status.f_frsize);
}

static int64_t manage(struct chore *chore)
{
    struct cache_zone *zone = chore->zone;
    const struct cache_limits *limits = &chore->limits;
    uint64_t lacking = space_lacking(chore), freed = 0;
    uint64_t idle_since = clock_now() - MIN(clock_now(), (uint64_t)limits->inactive);

    index_trim_memory(zone);
    begin_slice(chore, &limits->manager);
    do {
        /* An eighth of the index is kept free for loops, which cannot evict. */
        bool is_full = freed < lacking || zone->disk_size > (uint64_t)limits->max_size ||
                       zone->node_count > zone->most_nodes - zone->most_nodes / 8;

        if (!disk_evict(zone, is_full ? UINT64_MAX : idle_since, &freed))
            return zone->memory_size > zone->most_memory ? limits->manager.sleep : IDLE_PAUSE;
    } while (has_time(chore));
    return limits->manager.sleep;
}

static void purge_file(struct chore *chore, const struct cache_digest *digest, const char *path)
{
    chore->has_failed |= !disk_apply_purges(chore->zone, digest);
}

static bool purge_is_due(struct chore *chore)
{
    size_t count = purges_count(chore->zone->purges);

    if (count && !chore->due)
        chore->due = clock_now() + (uint64_t)chore->limits.inactive;
    return count && (chore->limits.purges_eagerly || count >= RULES_WORTH_A_WALK || clock_now() >= chore->due);
}

/* The removals must be on the disk before the rules that ordered them leave it. */
static bool sync_files(const struct cache_zone *zone)
{
    int fd = open(zone->path, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    bool is_synced = fd >= 0 && syncfs(fd) == 0;

    if (fd >= 0)
        close(fd);
    return is_synced;
}

static int64_t purge(struct chore *chore)
{
    struct cache_zone *zone = chore->zone;

    if (!chore->walk) {
        if (!purge_is_due(chore))
            return IDLE_PAUSE;
        chore->serial = purges_serial(zone->purges);
        disk_barrier(zone);
    }
    if (!walk_on(chore, &chore->limits.purger, purge_file))
        return chore->limits.purger.sleep;
    if (chore->has_failed || !sync_files(zone))
        return FAILURE_PAUSE;
    index_drop_purged(zone);
    purges_retire(zone->purges, chore->serial);
    chore->due = 0;
    return IDLE_PAUSE;
}

static void run_step(struct work *work)
{
    struct chore *chore = CONTAINER_OF(work, struct chore, work);

    chore->pause = chore->step(chore);
}

static void schedule(struct chore *chore, int64_t pause)
{
    if (chore->zone->keeper->cycles && !chore->is_running && chore->pause != NO_MORE)
        timer_set(&chore->timer, (uint64_t)pause);
}

static void end_step(struct work *work)
{
    struct chore *chore = CONTAINER_OF(work, struct chore, work);

    chore->is_running = false;
    schedule(chore, chore->pause);
    state_release(chore->zone);
}

static void start_step(struct timer *timer)
{
    struct chore *chore = CONTAINER_OF(timer, struct chore, timer);

    chore->limits = chore->zone->keeper->limits;
    chore->is_running = work_submit(&chore->work);
    if (chore->is_running)
        state_hold(chore->zone);
    else
        schedule(chore, IDLE_PAUSE);
}

struct cache_keeper *keeper_create(struct cache_zone *zone)
{
    int64_t (*const steps[CHORES])(struct chore *) = {[LOADER] = load, [MANAGER] = manage, [PURGER] = purge};
    struct cache_keeper *keeper = NEW(struct cache_keeper);

    for (size_t i = 0; i < CHORES; i++)
        keeper->chores[i] = (struct chore){steps[i], zone, {start_step}, {run_step, end_step}};
    return keeper;
}

void keeper_destroy(struct cache_keeper *keeper)
{
    for (size_t i = 0; i < CHORES; i++)
        if (keeper->chores[i].walk)
            fts_close(keeper->chores[i].walk);
    free(keeper);
}

void keeper_attach(const struct cache *cache)
{
    struct cache_keeper *keeper = cache->zone->keeper;

    keeper->limits = cache->limits;
    keeper->cycles++;
    for (size_t i = 0; i < CHORES; i++)
        if (!timer_is_set(&keeper->chores[i].timer))
            schedule(&keeper->chores[i], i == LOADER ? 0 : IDLE_PAUSE);
}

void keeper_detach(const struct cache *cache)
{
    struct cache_keeper *keeper = cache->zone->keeper;

    if (!--keeper->cycles)
        for (size_t i = 0; i < CHORES; i++)
            timer_stop(&keeper->chores[i].timer);
}
