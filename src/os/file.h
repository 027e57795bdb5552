/* File system calls that need a loop or a retry. All block; failures return false or -1 with errno set. */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <sys/types.h>

/* Reads until `len` bytes or the end of the file; returns the count. */
ssize_t file_read_at(int fd, void *out, size_t len, off_t offset);
bool file_write_at(int fd, const void *data, size_t len, off_t offset);
bool file_write_all(int fd, const void *data, size_t len);

/* The mode for a directory whose files have `mode`: whoever may read may also search. */
mode_t file_directory_mode(mode_t mode);
/* These two apply `mode` whatever the umask. */
bool file_make_directory(const char *path, mode_t mode);
/* Creates every missing directory before the last slash of `path`. */
bool file_make_parents(const char *path, mode_t mode);

/* Opens a file in `directory` that has no name and vanishes when closed. */
int file_open_unnamed(const char *directory);
