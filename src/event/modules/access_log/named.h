/* Access logs whose file names hold variables, and open_log_file_cache. */
#pragma once

#include "core/template.h"

struct log_file_cache {
    int64_t max; /* 0 when off */
    int64_t min_uses;
    uint64_t inactive, valid;
    unsigned local;
};

conf_setter log_file_cache_set;

struct named_log;

/* At load time. Returns NULL after conf_error(). */
struct named_log *named_log_create(struct conf *cf, struct str path);
/* On a loop. It logs its own failures. */
void named_log_write(struct named_log *log, const struct log_file_cache *cache, struct context *ctx, struct str line);
