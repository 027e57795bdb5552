/* Opens, writes and reopens the destinations of logs. */
#include "core/logfile.h"

#include "core/error_log.h"
#include "core/log_control.h"
#include "core/syslog.h"
#include "core/table.h"
#include "os/file.h"

#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <pthread.h>
#include <unistd.h>

enum { MIN_RING = 64, MAX_RING = 1 << 30 };

/* The latest lines, for a debugger or a core dump to show. */
struct log_ring {
    pthread_mutex_t lock;
    size_t size, next;
    char bytes[];
};

struct logfile {
    struct str name;
    int fd; /* the bundle's. Reopening keeps the number. */
    bool on_disk;
    struct syslog_peer *syslog;
    struct log_ring *ring;
};

/* A cycle's destinations, by name. */
struct logfiles {
    struct table all;
    bool use_stderr;
};

void (*logfile_before_reopen)(void);

static struct logfiles *logfiles_of(struct cycle *cycle)
{
    return cycle_shared(cycle, error_log_slot, sizeof(struct logfiles));
}

static int standard_stream(const char *path)
{
    if (strcmp(path, "/dev/stdout") == 0)
        return STDOUT_FILENO;
    return strcmp(path, "/dev/stderr") == 0 ? STDERR_FILENO : -1;
}

int logfile_open_path(const char *path)
{
    int fd = open(path, O_WRONLY | O_APPEND | O_CREAT | O_CLOEXEC | O_NOCTTY, 0644);
    /* A socket, or another user's pipe, cannot be opened by name. */
    if (fd < 0 && standard_stream(path) >= 0)
        return fcntl(standard_stream(path), F_DUPFD_CLOEXEC, 0);
    return fd;
}

static void produce_log(struct bundle_item *item, struct pool *pool, const void *path)
{
    (void)pool;
    item->fd = logfile_open_path(path);
    item->error = item->fd < 0 ? errno : 0;
}

/* `path` ends in NUL. */
static const struct bundle_item *fetch_log(struct bundle *bundle, struct str path)
{
    char buffer[PATH_MAX + 16];
    struct text key = TEXT_ON(buffer, NULL);
    text_printf(&key, "log:%s", path.ptr);
    return bundle_get(bundle, text_str(&key), produce_log, path.ptr);
}

static bool open_on_disk(struct conf *cf, struct logfile *file)
{
    file->on_disk = true;
    if (cf->cycle->options->inspecting)
        return true;
    const struct bundle_item *item = fetch_log(cf->cycle->bundle, file->name);
    file->fd = item->fd;
    if (item->error)
        return conf_error(cf, "open() \"%s\" failed (%d: %s)", file->name.ptr, item->error, strerror(item->error));
    return true;
}

static bool open_ring(struct conf *cf, struct logfile *file, struct str text)
{
    int64_t size = conf_parse_size(text);
    if (size < MIN_RING || size > MAX_RING)
        return conf_error(cf, "invalid buffer size \"%.*s\", expected %d to 1024m", STR_ARG(text), MIN_RING);
    file->ring = pool_alloc(cf->pool, sizeof(struct log_ring) + (size_t)size);
    file->ring->size = (size_t)size;
    pthread_mutex_init(&file->ring->lock, NULL);
    return true;
}

static bool open_destination(struct conf *cf, struct logfile *file)
{
    struct str rest = file->name;
    if (str_is(rest, "stderr")) {
        file->fd = cf->cycle->options->inspecting ? -1 : STDERR_FILENO;
        return true;
    }
    if (str_skip(&rest, "memory:"))
        return open_ring(cf, file, rest);
    if (!str_skip(&rest, "syslog:"))
        return open_on_disk(cf, file);
    file->syslog = syslog_peer_create(cf, rest);
    return file->syslog != NULL;
}

struct logfile *logfile_open(struct conf *cf, struct str name)
{
    bool is_path = !str_is(name, "stderr") && !str_starts(name, STR("syslog:")) && !str_starts(name, STR("memory:"));
    name = is_path ? conf_prefix_path(cf, name) : pool_str(cf->pool, name);

    struct logfiles *files = logfiles_of(cf->cycle);
    files->all.pool = cf->pool;
    struct logfile *file = table_get(&files->all, name);
    if (file)
        return file;

    file = POOL_NEW(cf->pool, struct logfile);
    *file = (struct logfile){.name = name, .fd = -1};
    if (!open_destination(cf, file))
        return NULL;
    files->use_stderr |= file->fd == STDERR_FILENO || standard_stream(name.ptr) == STDERR_FILENO;
    table_put(&files->all, name, file);
    return file;
}

bool logfile_is_syslog(const struct logfile *file)
{
    return file->syslog != NULL;
}

struct str logfile_name(const struct logfile *file)
{
    return file->name;
}

int logfile_disk_fd(const struct logfile *file)
{
    return file->on_disk ? file->fd : -1;
}

bool logfiles_use_stderr(const struct cycle *cycle)
{
    const struct logfiles *files = cycle->shared[error_log_slot];
    return files->use_stderr;
}

static void write_ring(struct log_ring *ring, struct str lines)
{
    pthread_mutex_lock(&ring->lock);
    while (lines.len) {
        struct str piece = str_take(lines, ring->size - ring->next);
        memcpy(ring->bytes + ring->next, piece.ptr, piece.len);
        ring->next = (ring->next + piece.len) % ring->size;
        lines = str_drop(lines, piece.len);
    }
    pthread_mutex_unlock(&ring->lock);
}

bool logfile_write(struct logfile *file, struct str lines, enum log_level level)
{
    if (file->syslog)
        return syslog_peer_send(file->syslog, str_take(lines, lines.len - str_ends(lines, STR("\n"))), level);
    if (!file->ring)
        return file_write_all(file->fd, lines.ptr, lines.len);
    write_ring(file->ring, lines);
    return true;
}

void logfiles_each(struct cycle *cycle, void (*visit)(struct str path, void *data), void *data)
{
    const struct table *all = &logfiles_of(cycle)->all;
    TABLE_FOR(entry, all) {
        const struct logfile *file = entry->value;
        if (file->on_disk)
            visit(file->name, data);
    }
}

void logfile_record(struct bundle *fresh, struct str path)
{
    const struct bundle_item *item = fetch_log(fresh, path);
    if (item->error)
        log_error(NULL, LEVEL_EMERG, item->error, "open() \"%s\" failed", path.ptr);
}

void logfiles_reopen(struct cycle *cycle, struct bundle *fresh)
{
    const struct table *all = &logfiles_of(cycle)->all;
    TABLE_FOR(entry, all) {
        const struct logfile *file = entry->value;
        int fd = file->on_disk ? fetch_log(fresh, file->name)->fd : -1;
        if (fd >= 0 && dup3(fd, file->fd, O_CLOEXEC) < 0)
            log_error(NULL, LEVEL_ALERT, errno, "dup3() for \"%s\" failed", file->name.ptr);
    }
    log_follow_with_stderr();
}
