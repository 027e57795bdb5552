/* What the master's own files share. */
#pragma once

#include "event/process/child.h"
#include "event/process/launch.h"

#include <sys/signalfd.h>

struct master {
    const struct cycle_options *options;
    char *const *argv;
    struct cycle *cycle;  /* the last good one */
    struct list children; /* the oldest first */
    struct child *worker; /* the one that accepts connections, or NULL */
    int signals;
    bool is_single, is_daemon;
    bool is_paused, is_ending;
    pid_t successor;
    unsigned quick_exits;
    uint64_t restart_at, kill_at; /* or 0 */
};

extern struct master master;

static inline const char *pid_path(const struct cycle *cycle)
{
    return core_conf(cycle->root)->pid_path.ptr;
}

/* Otherwise an upgrade is under way, and the other master may be using the files of unix sockets. */
static inline bool master_is_alone(void)
{
    return !master.successor && !launch_predecessor_lives();
}

/* These return false with the cause in `why`. The worker that a new one replaces finishes its work and ends. */
bool master_start_worker(struct cycle *cycle, struct text *why);
bool master_write_pid(const struct cycle *cycle, struct text *why);

/* Answers the sender of the signal, if it asked. */
void master_reload(const struct signalfd_siginfo *request);
