/* The worker's control thread. */
#pragma once

#include "core/cycle.h"

/* Serves until the master, at the other end of `channel`, or a signal ends it, and returns the exit status.
 * In a process of its own it takes over `cycle`. As a thread of the master's it gets NULL, and waits for a bundle. */
int worker_run(const struct cycle_options *options, struct cycle *cycle, int channel);
