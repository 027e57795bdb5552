/* Opens a log file by a name computed for each request, and keeps the descriptors that each loop uses often. */
#include "event/modules/access_log/named.h"

#include "core/table.h"
#include "event/loop.h"
#include "event/modules/access_log/sink.h"
#include "os/file.h"

#include <errno.h>
#include <fcntl.h>
#include <sys/stat.h>
#include <unistd.h>

struct named_log {
    struct str directory; /* the prefix, or "" before an absolute path */
    const struct template *path;
    const struct variable *root; /* in http */
    _Atomic uint64_t complained_at;
};

struct open_log {
    struct link link;
    int fd; /* -1 until it has had min_uses */
    int64_t uses;
    uint64_t opened_at, used_at;
    char path[];
};

struct open_logs {
    struct table by_path;
    struct list by_use; /* the least recent first */
    struct timer timer;
    uint64_t inactive;
};

static void close_log(struct open_log *log)
{
    if (log->fd >= 0)
        close(log->fd);
    log->fd = -1;
}

static void forget(struct open_logs *logs, struct open_log *log)
{
    close_log(log);
    table_remove(&logs->by_path, str_c(log->path));
    link_remove(&log->link);
    free(log);
}

static void forget_inactive(struct timer *timer)
{
    struct open_logs *logs = CONTAINER_OF(timer, struct open_logs, timer);
    LIST_FOR(log, &logs->by_use, struct open_log, link) {
        if (log->used_at + logs->inactive > clock_now()) {
            timer_set(timer, log->used_at + logs->inactive - clock_now());
            return;
        }
        forget(logs, log);
    }
}

static void destroy_logs(void *local)
{
    struct open_logs *logs = local;
    LIST_FOR(log, &logs->by_use, struct open_log, link) {
        forget(logs, log);
    }
    timer_stop(&logs->timer);
    table_clear(&logs->by_path);
    free(logs);
}

static struct open_logs *logs_of(const struct log_file_cache *cache, const struct cycle *cycle)
{
    void **local = cycle_local(cycle, cache->local);
    if (!*local) {
        struct open_logs *logs = NEW(struct open_logs);
        logs->timer.fire = forget_inactive;
        logs->inactive = cache->inactive;
        *local = logs;
    }
    return *local;
}

static struct open_log *use_cached(const struct log_file_cache *cache, const struct cycle *cycle, struct str path)
{
    struct open_logs *logs = logs_of(cache, cycle);
    struct open_log *log = table_get(&logs->by_path, path);
    if (!log) {
        if (logs->by_path.count >= (size_t)cache->max)
            forget(logs, LIST_FIRST_ITEM(&logs->by_use, struct open_log, link));
        log = memory_zeroed(sizeof(*log) + path.len + 1);
        log->fd = -1;
        memcpy(log->path, path.ptr, path.len);
        table_put(&logs->by_path, str_of(log->path, path.len), log);
    }
    link_remove(&log->link);
    list_append(&logs->by_use, &log->link);
    log->uses++;
    log->used_at = clock_now();
    if (log->opened_at + cache->valid <= clock_now())
        close_log(log);
    if (!timer_is_set(&logs->timer))
        timer_set(&logs->timer, cache->inactive);
    return log;
}

/* Without this, any Host that a client makes up would create a file. */
static bool root_exists(const struct named_log *log, struct context *ctx)
{
    if (!log->root)
        return true;
    struct str root = pool_str(ctx->pool, variable_get(ctx, log->root));
    struct stat status;
    int error = stat(root.ptr, &status) != 0 ? errno : 0;
    if (!error && !S_ISDIR(status.st_mode))
        error = ENOTDIR;
    if (error)
        log_error(&ctx->log, LEVEL_ERROR, error, "testing \"%s\" existence failed", root.ptr);
    return !error;
}

static bool open_log(struct open_log *file, struct context *ctx, struct str path)
{
    file->fd = open(path.ptr, O_WRONLY | O_APPEND | O_CREAT | O_CLOEXEC | O_NONBLOCK | O_NOCTTY, 0644);
    file->opened_at = clock_now();
    if (file->fd < 0)
        log_error(&ctx->log, LEVEL_CRIT, errno, "open() \"%s\" failed", path.ptr);
    return file->fd >= 0;
}

void named_log_write(struct named_log *log, const struct log_file_cache *cache, struct context *ctx, struct str line)
{
    if (!root_exists(log, ctx))
        return;
    struct str name = template_eval(log->path, ctx);
    if (str_find_char(name, '\0') >= 0 || str_count_climbs(name) > str_count_climbs(log->path->source)) {
        log_error(&ctx->log, LEVEL_ERROR, 0, "unsafe access log name \"%.*s\"", STR_ARG(name));
        return;
    }

    struct str path = pool_join(ctx->pool, log->directory, name);
    struct open_log once = {.fd = -1};
    struct open_log *file = cache->max ? use_cached(cache, ctx->cycle, path) : &once;
    if (file->fd < 0 && !open_log(file, ctx, path))
        return;
    if (!file_write_all(file->fd, line.ptr, line.len) && log_complaint_is_due(&log->complained_at))
        log_error(&ctx->log, LEVEL_ALERT, errno, "write() to \"%s\" failed", path.ptr);
    if (file == &once || file->uses < cache->min_uses)
        close_log(file);
}

struct named_log *named_log_create(struct conf *cf, struct str path)
{
    struct named_log *log = POOL_NEW(cf->pool, struct named_log);
    log->directory = str_c(str_starts(path, STR("/")) ? "" : cf->cycle->options->prefix);
    log->path = template_compile(cf, path);
    if (cf->scope->realm == REALM_HTTP)
        log->root = variable_use(cf, STR("document_root"));
    return log->path ? log : NULL;
}

static bool read_cache_option(struct log_file_cache *cache, struct str option)
{
    int64_t value = -1;
    if (str_skip(&option, "max="))
        value = cache->max = str_to_number(option);
    else if (str_skip(&option, "min_uses="))
        value = cache->min_uses = str_to_number(option);
    else if (str_skip(&option, "inactive="))
        cache->inactive = (uint64_t)(value = conf_parse_msec(option));
    else if (str_skip(&option, "valid="))
        cache->valid = (uint64_t)(value = conf_parse_msec(option));
    return value >= 0;
}

bool log_file_cache_set(struct conf *cf, void *field)
{
    struct log_file_cache *cache = field;
    *cache = (struct log_file_cache){.min_uses = 1, .inactive = 10000, .valid = 60000};
    if (cf->count == 1 && str_is(cf->args[0], "off"))
        return true;

    for (unsigned i = 0; i < cf->count; i++) {
        if (!read_cache_option(cache, cf->args[i]))
            return conf_invalid(cf, cf->args[i]);
    }
    if (!cache->max)
        return conf_error(cf, "\"open_log_file_cache\" must have \"max\" parameter");
    cache->local = cycle_reserve_local(cf->cycle, destroy_logs);
    return true;
}
