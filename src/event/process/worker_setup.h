/* The settings that belong to the worker's process as a whole. */
#pragma once

#include "event/process.h"

/* Before the worker starts threads. Failures that it can serve through are logged; for any other it returns the name
 * of the call, with errno set. Only a worker in a process of its own changes its user and directory, and
 * empties its environment. */
const char *worker_setup(const struct cycle *cycle, bool has_own_process);

/* The directive that differs between two cycles and cannot change in a running worker, or NULL. */
const char *worker_setup_difference(const struct cycle *a, const struct cycle *b);

/* Sizes the pool for blocking work, which can change at any time. */
void worker_size_thread_pool(const struct cycle *cycle);

/* Gives the calling process's environment the values that `env` directives set. */
void worker_apply_env(const struct cycle *cycle);
