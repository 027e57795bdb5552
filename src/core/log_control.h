/* What the master and the worker's control thread do with logs: choose the main one, and reopen files. */
#pragma once

#include "core/bundle.h"
#include "core/cycle.h"

/* Makes `cycle`'s main error log the one for threads that are not loops. It takes no reference: replace the cycle,
 * if need be with NULL, before destroying it. With NULL, messages go to the startup log. */
void log_set_main(const struct cycle *cycle);

/* The descriptor that takes messages while there is no cycle, or -1. Standard error at first. */
void log_set_startup(int fd);

/* From now on standard error follows the main error log's file, unless the configuration logs to it. */
void log_capture_stderr(void);

/* Opens a log file for appending. Returns -1 with errno set. */
int logfile_open_path(const char *path);

/* Visits the path of each of a cycle's log files. */
void logfiles_each(struct cycle *cycle, void (*visit)(struct str path, void *data), void *data);

/* In the master: opens `path` afresh into a recording bundle, and logs a failure. */
void logfile_record(struct bundle *fresh, struct str path);

/* Points each of the cycle's files that `fresh` has at its new descriptor. Writers need not stop. */
void logfiles_reopen(struct cycle *cycle, struct bundle *fresh);
