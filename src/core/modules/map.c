/* map: a variable chosen by another value, through exact strings, host wildcards and regular expressions. */
#include "core/hostnames.h"
#include "core/lookup_block.h"
#include "core/regex.h"
#include "core/template.h"

/* A constant stays the configuration's own string, so that a large map costs little more than its keys. */
struct map_value {
    const struct str *text;
    const struct template *template; /* NULL if `text` has no variables */
};

struct map_pattern {
    const struct regex *regex;
    const struct map_value *value;
};

struct map {
    const struct template *source;
    struct hostnames keys;
    bool has_hostnames;
    ARRAY(struct map_pattern) patterns;
    const struct map_value *fallback;
};

static const struct map_value *find_key(const struct map *map, struct pool *pool, struct str key)
{
    char buffer[256];
    if (key.len <= sizeof(buffer)) {
        for (size_t i = 0; i < key.len; i++)
            buffer[i] = char_lower(key.ptr[i]);
        key = str_of(key.len ? buffer : "", key.len);
    } else {
        key = pool_lower(pool, key);
    }
    return map->has_hostnames && key.len ? hostnames_find(&map->keys, key) : table_get(&map->keys.exact, key);
}

static const struct map_value *find_pattern(const struct map *map, struct context *ctx, struct str key)
{
    ARRAY_FOR(pattern, &map->patterns) {
        enum regex_result result = regex_match(pattern->regex, key, ctx);
        if (result != REGEX_MISSED)
            return result == REGEX_MATCHED ? pattern->value : NULL;
    }
    return NULL;
}

static struct str get_mapped(struct context *ctx, const struct variable *variable)
{
    const struct map *map = variable->data;
    struct str key = template_eval(map->source, ctx);
    if (map->has_hostnames && str_ends(key, STR(".")))
        key.len--;

    const struct map_value *value = find_key(map, ctx->pool, key);
    if (!value && key.len)
        value = find_pattern(map, ctx, key);
    if (!value)
        value = map->fallback;
    if (!value)
        return STR("");
    return value->template ? template_eval(value->template, ctx) : *value->text;
}

static struct map_value *read_value(struct conf *cf, const struct str *text)
{
    struct map_value *value = POOL_NEW(cf->pool, struct map_value);
    value->text = text;
    if (str_find_char(*text, '$') < 0)
        return value;
    value->template = template_compile(cf, *text);
    return value->template ? value : NULL;
}

static bool add_pattern(struct conf *cf, struct map *map, struct str source, const struct map_value *value)
{
    bool ignore_case = str_skip(&source, "*");
    const struct regex *regex = regex_compile(cf, source, ignore_case);
    if (regex)
        *ARRAY_PUSH(cf->pool, &map->patterns) = (struct map_pattern){regex, value};
    return regex != NULL;
}

static bool add_key(struct conf *cf, struct map *map, struct str key, struct map_value *value)
{
    enum hostnames_result result;
    if (map->has_hostnames && key.len)
        result = hostnames_add(&map->keys, key, value);
    else
        result = table_put(&map->keys.exact, pool_lower(cf->pool, key), value) ? HOSTNAME_CONFLICT : HOSTNAME_ADDED;

    if (result == HOSTNAME_INVALID)
        return conf_error(cf, "invalid hostname or wildcard \"%.*s\"", STR_ARG(key));
    return result == HOSTNAME_ADDED || conf_error(cf, "conflicting parameter \"%.*s\"", STR_ARG(key));
}

static bool read_line(struct conf *cf, const struct conf_node *line, void *table)
{
    struct map *map = table;
    struct str key = line->name;
    if (!line->count && str_is(key, "hostnames")) {
        map->has_hostnames = true;
        return true;
    }
    if (line->count != 1)
        return conf_error(cf, "invalid number of the map parameters: expected a key and a value");

    struct map_value *value = read_value(cf, &line->args[0]);
    if (!value)
        return false;
    if (str_is(key, "default")) {
        if (map->fallback)
            return conf_error(cf, "duplicate default map parameter");
        map->fallback = value;
        return true;
    }
    if (str_skip(&key, "~"))
        return add_pattern(cf, map, key, value);
    str_skip(&key, "\\");
    return add_key(cf, map, key, value);
}

static bool set_map(struct conf *cf, void *field)
{
    static const struct lookup_block block = {read_line, get_mapped};
    struct map *map = POOL_NEW(cf->pool, struct map);
    map->keys.pool = map->keys.exact.pool = cf->pool;
    map->source = template_compile(cf, cf->args[0]);
    return lookup_block_read(cf, &block, map) && map->source;
}

static const struct directive directives[] = {
    {"map", IN_HTTP | IN_STREAM, CONF_ACTION(set_map, 2, 2, "string $variable { ... }", CONF_BLOCK | CONF_REPEAT), NULL,
     "Define a variable by looking a string up. Lines are \"key value\", \"~regex value\", \"default value\", "
     "\"hostnames\" and \"volatile\"."},
    {0},
};

const struct module map_module = {
    .name = "map",
    .directives = directives,
    .inert_directives = (const char *const[]){"map_hash_max_size", "map_hash_bucket_size", NULL},
};
