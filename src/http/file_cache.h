/* The store behind open_file_cache. Each directive has one for each loop, which lasts as long as the cycle. */
#pragma once

#include "http/open_file.h"

/* The settings that shape an open file; an entry serves only requests that have the same. */
struct file_manner {
    unsigned symlinks; /* enum symlink_rule */
    size_t trusted;
    size_t directio;
    bool sendfile;
};

/* An entry stays until the next call of file_cache_use() or file_cache_add(). */
struct cached_file {
    struct open_file *file; /* or NULL */
    int error;              /* or 0 */
    int64_t uses;
    uint64_t filled_at, used_at;
    struct file_manner manner;
    struct link link;
    size_t path_len;
    char path[];
};

struct file_cache;

/* Sets a `const struct file_cache_conf *`; NULL for "off". */
conf_setter file_cache_set;

struct file_cache *file_cache_of(const struct cycle *cycle, const struct file_cache_conf *conf);

/* Counts a use of the entry for `path` and returns it, emptied if what it has is too old or of another manner;
 * or NULL. */
struct cached_file *file_cache_use(struct file_cache *cache, struct str path, const struct file_manner *manner,
                                   uint64_t valid_ms);
/* An empty entry with one use. The least recently used one makes way for it. */
struct cached_file *file_cache_add(struct file_cache *cache, struct str path);
/* Stores an error, or a file, of which it takes a reference. */
void file_cache_fill(struct file_cache *cache, struct cached_file *entry, const struct file_manner *manner,
                     struct open_file *file, int error);
/* Whether it may keep the content of more files. */
bool file_cache_has_memory(const struct file_cache *cache);
