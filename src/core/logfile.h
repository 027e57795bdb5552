/* Where log lines go: a file that the master opens and reopens, standard error, or syslog. */
#pragma once

#include "core/conf.h"
#include "core/log.h"

struct logfile;

/* At load time. `name` is a path from the prefix, "stderr" or "syslog:..."; equal paths give the same object.
 * Returns NULL after conf_error(). */
struct logfile *logfile_open(struct conf *cf, struct str name);
bool logfile_is_syslog(const struct logfile *file);
struct str logfile_name(const struct logfile *file);

/* Writes whole lines, each ending in a newline; to syslog, one line. `level` is syslog's severity, and 0 takes the
 * one that the configuration names. Any thread may call. Returns false with errno set. */
bool logfile_write(struct logfile *file, struct str lines, enum log_level level);

/* Runs on each loop before files are reopened, to flush buffers. One module may set it, from its start hook. */
extern void (*logfile_before_reopen)(void);
