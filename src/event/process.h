/* The settings of the main and events blocks, and what other modules may ask about weir's processes. */
#pragma once

#include "core/conf.h"
#include "core/networks.h"

#include <sched.h>

/* Whom the worker runs as. */
struct account {
    bool master_is_root; /* otherwise the worker stays the master's user */
    uid_t uid;
    gid_t gid;
};

#define THREAD_POOL_DEFAULT_QUEUE 65536

struct thread_pool {
    struct str name;
    unsigned threads, max_queue;
};

enum debug_points { DEBUG_POINTS_OFF, DEBUG_POINTS_STOP, DEBUG_POINTS_ABORT };

struct core_conf {
    bool daemon, master_process;

    struct str pid_path;
    struct str user;
    struct account account;
    unsigned loops;
    struct affinity {
        bool automatic; /* each loop takes one CPU of the only mask */
        ARRAY(cpu_set_t) masks;
    } affinity;
    int priority;
    int64_t rlimit_nofile, rlimit_core, rlimit_memlock; /* -1 when not set */
    struct str working_directory;
    str_array env;
    ARRAY(struct thread_pool) thread_pools;
    uint64_t shutdown_timeout;
    int64_t max_draining_cycles;
    unsigned debug_points;
};

MODULE_CONF(core, struct core_conf)

struct events_conf {
    unsigned engine; /* an enum engine_kind */
    int64_t connections;
    uint64_t accept_error_delay;
    cidr_array debugged;
};

MODULE_CONF(events, struct events_conf)

/* At load time: the worker needs CAP_NET_RAW, to bind to addresses that are not its own. */
void process_keep_net_raw(struct conf *cf);
bool process_keeps_net_raw(const struct cycle *cycle);

#define RELOAD_ERROR_SIZE 1024

struct reload_failure {
    uint64_t at; /* wall milliseconds; 0 if the last reload succeeded, or there was none */
    char cause[RELOAD_ERROR_SIZE];
};

/* Any thread may call. The generation and load time in force are cycle_current's. */
struct reload_failure process_last_reload_failure(void);
/* For the master and the control thread. An empty cause records a success. */
void process_note_reload(struct str cause);
