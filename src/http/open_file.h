/* Opening the files that requests name, through open_file_cache and disable_symlinks. For the request's loop. */
#pragma once

#include "core/conf.h"
#include "http/request.h"

enum file_kind { FILE_REGULAR, FILE_DIRECTORY, FILE_SPECIAL };

/* What was found under a name. It does not change, and its block counts the references to it. */
struct open_file {
    struct block block; /* a descriptor; or `content`, for a small file; or nothing, unless the file is regular */
    enum file_kind kind;
    size_t size;
    time_t modified;
    bool is_direct; /* opened with O_DIRECT, so reads must be aligned */
    struct str etag, last_modified;
    char validators[72];
    char content[];
};

struct file_conf {
    bool sendfile, etag, log_not_found;
    bool read_on_pool; /* aio */
    size_t read_ahead;
    size_t directio; /* SIZE_MAX for off */
    size_t directio_alignment;
    struct conf_buffers output_buffers;
    struct symlink_conf {
        unsigned rule; /* enum symlink_rule */
        const struct template *from;
    } symlinks;
    const struct file_cache_conf *cache;
    bool cache_errors;
    int64_t cache_min_uses;
    time_t cache_valid;
};

MODULE_CONF(http_file, struct file_conf)

/* `path` is absolute and NUL-terminated. The result lasts until the request ends; it is NULL with errno set. */
struct open_file *http_open_file(struct http_request *r, struct str path);
/* Finds only the kind, which needs no right to read. Returns false with errno set. */
bool http_test_file(struct http_request *r, struct str path, enum file_kind *kind);

/* Whether `error` says only that there is no such file. */
bool file_error_is_absence(int error);
/* 404, 403 or 500. */
unsigned file_error_status(int error);
/* Logs `CALL "PATH" failed` as log_not_found allows, and returns the status for `error`. */
unsigned http_file_failed(struct http_request *r, int error, const char *call, struct str path);

/* Answers 200 with a regular file, its validators, and the type for r->uri. Returns STEP_TAKEN. */
int http_send_file(struct http_request *r, struct open_file *file);

/* Whether a block is that of a file with `is_direct`. */
bool block_is_direct(const struct block *block);
/* Reads only what the kernel has in memory; -1 if that is nothing. */
ssize_t file_read_if_cached(int fd, char *out, size_t len, off_t offset);
