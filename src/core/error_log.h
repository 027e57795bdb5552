/* The `error_log` directive's settings, shared by the files that write the error log. */
#pragma once

#include "core/logfile.h"

struct log_target {
    struct logfile *file;
    enum log_level level;
    bool json;
};

struct error_log_conf {
    ARRAY(struct log_target) targets;
    enum log_level most_verbose;
};

MODULE_CONF(error_log, struct error_log_conf)

/* The descriptor of a file on disk, or -1 for any other destination. */
int logfile_disk_fd(const struct logfile *file);
bool logfiles_use_stderr(const struct cycle *cycle);

/* Applies log_capture_stderr() again, after the main log's file has changed. */
void log_follow_with_stderr(void);
