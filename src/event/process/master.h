/* The master process. */
#pragma once

#include "core/cycle.h"

/* Loads the configuration and serves it until told to end; returns the exit status. `argv` is what a binary upgrade
 * runs. Both arguments must last. */
int master_run(const struct cycle_options *options, char *const *argv);
