/* The cache directives of one backend prefix. */
#pragma once

#include "core/template.h"
#include "http/cache/cache.h"
#include "http/proxy/fetch.h"

struct cache_validity {
    unsigned status; /* 0 for any */
    time_t seconds;
};

typedef ARRAY(struct cache_validity) validity_array;

struct cache_conf {
    struct cache_choice {
        const struct template *name; /* NULL for off */
        const struct cache *cache;   /* derived, if the name is constant */
    } choice;
    const struct template *key;
    unsigned methods; /* enum http_method */
    bool convert_head;
    template_array bypass, no_cache;
    validity_array valid;
    int64_t min_uses;
    struct cache_range_limit {
        bool is_set;
        int64_t offset;
    } max_range;

    unsigned use_stale; /* enum fetch_condition */
    bool background_update, revalidate;
    bool lock;
    uint64_t lock_timeout, lock_age;

    struct cache_purging {
        template_array conditions;
        /* The form that names a zone and a key, and is the location's handler. */
        const struct cache *cache;
        const struct template *key;
        const struct scope *scope;
    } purge;
    const struct template *tags, *purge_tags;
    bool rfc9111;
};

MODULE_CONF_VARIANTS(http_cache, struct cache_conf)

/* NULL if the cycle has no such cache. */
const struct cache *cache_named(struct cycle *cycle, struct str name);

conf_setter cache_set_path;
