/* The file that holds the master's process ID. */
#pragma once

#include <stdbool.h>
#include <sys/types.h>

/* Puts this process's ID in `path`, so that a reader never finds the file empty. Returns false with errno set. */
bool pidfile_write(const char *path);
/* Whether pidfile_write() could; it changes nothing. */
bool pidfile_is_writable(const char *path);
/* Whether two paths name one file, as /var/run/weir.pid and /run/weir.pid do. */
bool pidfile_is_same(const char *a, const char *b);
/* Returns 0 if the file holds no process ID, or -1 with errno set. */
pid_t pidfile_read(const char *path);
/* Removes the file if it holds this process's ID. */
void pidfile_remove(const char *path);
