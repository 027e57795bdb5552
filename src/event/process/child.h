/* The master's handle on one worker: a process, or with "master_process off" a thread. */
#pragma once

#include "core/list.h"
#include "core/text.h"
#include "event/process/channel.h"

#include <pthread.h>

struct child {
    struct link link;
    pid_t pid; /* 0 for a thread */
    pthread_t thread;
    const struct cycle_options *options;
    int channel, far_end;       /* the channel is -1 once the worker has closed it; the far end is a thread's */
    uint64_t started;           /* by clock_now() */
    uint64_t oldest_generation; /* that it may still have */
    bool is_dismissed;          /* it has been told to end */
};

/* Starts a worker on `cycle`, and waits until it serves. In a new process, `forget_master` first releases all that
 * the master has but `cycle`. Returns NULL with the cause in `why`, and no worker left. */
struct child *child_start(const struct cycle_options *options, struct cycle *cycle, bool as_thread,
                          void (*forget_master)(struct cycle *kept), struct text *why);

/* Has the worker build the same cycle, and waits until it is in force. A worker that stays silent is killed. */
bool child_load(struct child *child, const struct cycle *cycle, struct text *why);

/* `bundle` may be NULL. A worker that does not take the message is killed. */
void child_tell(struct child *child, enum note_kind kind, struct str text, const struct bundle *bundle);

/* Has the worker quit gracefully, and waits until it has stopped accepting connections. */
void child_dismiss(struct child *child);

/* Call it when the channel is readable. */
void child_listen(struct child *child);

/* Unlinks and frees the handle. A thread must have closed its channel, and is joined. */
void child_free(struct child *child);
