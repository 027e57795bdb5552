/* Remembers which log files are in use, so that a worker never has to name one. */
#include "event/process/open_logs.h"

#include "core/log_control.h"
#include "core/table.h"

struct open_log {
    struct link link;
    uint64_t last_generation;
    struct str path;
};

static struct list in_order;
static struct table by_path;

static void add_path(struct str path, void *data)
{
    const struct cycle *cycle = data;
    struct open_log *log = table_get(&by_path, path);
    if (!log) {
        log = memory_zeroed(sizeof(*log) + path.len + 1);
        log->path = str_of(memcpy(log + 1, path.ptr, path.len), path.len);
        table_put(&by_path, log->path, log);
        list_append(&in_order, &log->link);
    }
    log->last_generation = cycle->generation;
}

void open_logs_add(struct cycle *cycle)
{
    logfiles_each(cycle, add_path, cycle);
}

void open_logs_retire(uint64_t generation)
{
    LIST_FOR(log, &in_order, struct open_log, link) {
        if (log->last_generation >= generation)
            continue;
        table_remove(&by_path, log->path);
        link_remove(&log->link);
        free(log);
    }
    if (list_is_empty(&in_order))
        table_clear(&by_path);
}

struct bundle *open_logs_reopen(void)
{
    struct bundle *fresh = bundle_create();
    LIST_FOR(log, &in_order, struct open_log, link)
        logfile_record(fresh, log->path);
    return fresh;
}
