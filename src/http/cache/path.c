/* The *_cache_path directive, and a cycle's list of caches. */
#include "http/cache/conf.h"
#include "http/cache/zone.h"

#include <limits.h>

#define LEAST_KEYS_SIZE 8192
/* Room for the levels and a file's name. */
#define LONGEST_PATH (PATH_MAX - 64)

static const struct cache_limits defaults = {
    .memory = (int64_t)64 * 1024 * 1024,
    .max_size = INT64_MAX,
    .inactive = (int64_t)10 * 60 * 1000,
    .manager = {100, 200, 50},
    .loader = {100, 200, 50},
    .purger = {10, 50, 50},
};

static cache_array *caches_of(struct cycle *cycle)
{
    return cycle_shared(cycle, http_cache_slot, sizeof(cache_array));
}

const cache_array *cache_list(struct cycle *cycle)
{
    return caches_of(cycle);
}

const struct cache *cache_named(struct cycle *cycle, struct str name)
{
    ARRAY_FOR(cache, cache_list(cycle))
        if (str_eq((*cache)->name, name))
            return *cache;
    return NULL;
}

static int64_t parse_count(struct str text)
{
    int64_t count = str_to_number(text);

    return count ? count : -1;
}

/* Months and years are units only of times in seconds. */
static int64_t parse_long_time(struct str text)
{
    int64_t seconds = conf_parse_seconds(text);

    return MIN(seconds, INT64_MAX / 2000) * 1000;
}

static int64_t parse_memory(struct str text)
{
    return str_is(text, "off") ? 0 : conf_parse_size(text);
}

static bool set_limit(struct conf *cf, struct cache_limits *limits, struct str arg)
{
    const struct {
        const char *name;
        int64_t *value;
        int64_t (*parse)(struct str text);
    } parameters[] = {
        {"inactive", &limits->inactive, parse_long_time},
        {"max_size", &limits->max_size, conf_parse_size},
        {"min_free", &limits->min_free, conf_parse_size},
        {"memory", &limits->memory, parse_memory},
        {"manager_files", &limits->manager.files, parse_count},
        {"manager_sleep", &limits->manager.sleep, conf_parse_msec},
        {"manager_threshold", &limits->manager.threshold, conf_parse_msec},
        {"loader_files", &limits->loader.files, parse_count},
        {"loader_sleep", &limits->loader.sleep, conf_parse_msec},
        {"loader_threshold", &limits->loader.threshold, conf_parse_msec},
        {"purger_files", &limits->purger.files, parse_count},
        {"purger_sleep", &limits->purger.sleep, conf_parse_msec},
        {"purger_threshold", &limits->purger.threshold, conf_parse_msec},
    };
    struct str value = arg, name = str_cut(&value, '=');

    for (size_t i = 0; value.ptr && i < COUNT_OF(parameters); i++)
        if (str_is(name, parameters[i].name))
            return (*parameters[i].value = parameters[i].parse(value)) >= 0 ||
                   conf_error(cf, "invalid %s value \"%.*s\"", parameters[i].name, STR_ARG(arg));
    return conf_invalid(cf, arg);
}

static bool set_levels(struct conf *cf, uint8_t levels[CACHE_LEVELS], struct str list)
{
    struct str rest = list;

    memset(levels, 0, CACHE_LEVELS);
    for (size_t i = 0; rest.ptr; i++) {
        int64_t width = str_to_number(str_cut(&rest, ':'));

        if (i == CACHE_LEVELS || width < 1 || width > 2)
            return conf_error(cf, "invalid \"levels\" \"%.*s\": give one to three of 1 or 2, as in 1:2", STR_ARG(list));
        levels[i] = (uint8_t)width;
    }
    return true;
}

static bool set_keys_zone(struct conf *cf, struct cache *cache, struct str value)
{
    struct str size = value;

    cache->name = pool_str(cf->pool, str_cut(&size, ':'));
    cache->limits.keys_size = size.ptr ? conf_parse_size(size) : -1;
    if (!cache->name.len || cache->limits.keys_size < 0)
        return conf_error(cf, "invalid keys zone size \"%.*s\": give NAME:SIZE", STR_ARG(value));
    return cache->limits.keys_size >= LEAST_KEYS_SIZE ||
           conf_error(cf, "keys zone \"%.*s\" is too small", STR_ARG(value));
}

static bool set_switch(struct conf *cf, bool *flag, struct str arg, struct str value)
{
    *flag = str_is(value, "on");
    return *flag || str_is(value, "off") ||
           conf_error(cf, "invalid value in \"%.*s\", it must be \"on\" or \"off\"", STR_ARG(arg));
}

static bool set_parameter(struct conf *cf, struct cache *cache, uint8_t levels[CACHE_LEVELS], struct str arg)
{
    struct str value = arg;

    if (str_skip(&value, "levels="))
        return set_levels(cf, levels, value);
    if (str_skip(&value, "keys_zone="))
        return set_keys_zone(cf, cache, value);
    if (str_skip(&value, "use_temp_path="))
        return set_switch(cf, &cache->uses_temp_path, arg, value);
    if (str_skip(&value, "purger="))
        return set_switch(cf, &cache->limits.purges_eagerly, arg, value);
    return set_limit(cf, &cache->limits, arg);
}

static bool is_unique(struct conf *cf, const struct cache *cache)
{
    ARRAY_FOR(other, cache_list(cf->cycle)) {
        if (str_eq((*other)->name, cache->name))
            return conf_error(cf, "duplicate zone \"%s\"", cache->name.ptr);
        if (str_eq((*other)->path, cache->path))
            return conf_error(cf, "the same path name \"%s\" is used by zone \"%s\"", cache->path.ptr,
                              (*other)->name.ptr);
    }
    return true;
}

bool cache_set_path(struct conf *cf, void *field)
{
    struct cache *cache = POOL_NEW(cf->pool, struct cache);
    struct str path = conf_prefix_path(cf, cf->args[0]);
    uint8_t levels[CACHE_LEVELS] = {0};

    while (str_ends(path, STR("/")))
        path.len--;
    if (!path.len || !cf->args[0].len || path.len > LONGEST_PATH)
        return conf_error(cf, "invalid cache path \"%.*s\"", STR_ARG(cf->args[0]));
    *cache = (struct cache){.path = pool_str(cf->pool, path), .uses_temp_path = true, .limits = defaults};
    for (unsigned i = 1; i < cf->count; i++)
        if (!set_parameter(cf, cache, levels, cf->args[i]))
            return false;
    if (!cache->name.len)
        return conf_error(cf, "\"%.*s\" must have \"keys_zone\" parameter", STR_ARG(cf->node->name));
    if (!is_unique(cf, cache))
        return false;
    cache->zone = zone_adopt(cf->cycle, cache->path, levels);
    conf_make_directory(cf, cache->path);
    *ARRAY_PUSH(cf->pool, caches_of(cf->cycle)) = cache;
    return true;
}
