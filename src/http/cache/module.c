/* The cache module: its directives, variables and hooks. */
#include "http/cache/folders.h"
#include "http/cache/keeper.h"
#include "http/cache/query.h"
#include "http/cache/recent.h"
#include "http/core.h"

static const char *prefix_of(const struct conf *cf)
{
    return backend_prefixes[cf->variant].text;
}

static bool refuse_zone(struct conf *cf, struct str name)
{
    return conf_error(cf, "\"%scache\" zone \"%.*s\" is unknown: declare it with \"%scache_path\"", prefix_of(cf),
                      STR_ARG(name), prefix_of(cf));
}

static bool set_cache(struct conf *cf, void *field)
{
    struct cache_choice *choice = field;
    bool is_off = str_is(cf->args[0], "off");

    *choice = (struct cache_choice){is_off ? NULL : template_compile(cf, cf->args[0])};
    return is_off || choice->name;
}

static bool set_valid(struct conf *cf, void *field)
{
    static const unsigned usual[] = {200, 301, 302};
    validity_array *valid = field;
    struct str last = cf->args[cf->count - 1];
    time_t seconds = conf_parse_seconds(last);

    if (seconds < 0)
        return conf_error(cf, "invalid time value \"%.*s\"", STR_ARG(last));
    for (size_t i = 0; cf->count == 1 && i < COUNT_OF(usual); i++)
        *ARRAY_PUSH(cf->pool, valid) = (struct cache_validity){usual[i], seconds};
    for (unsigned i = 0; i + 1 < cf->count; i++) {
        int64_t status = str_to_number(cf->args[i]);

        if (!str_is(cf->args[i], "any") && (status < 100 || status > 599))
            return conf_error(cf, "invalid status \"%.*s\"", STR_ARG(cf->args[i]));
        *ARRAY_PUSH(cf->pool, valid) = (struct cache_validity){(unsigned)MAX(status, 0), seconds};
    }
    return true;
}

static bool set_max_range(struct conf *cf, void *field)
{
    struct cache_range_limit *limit = field;

    *limit = (struct cache_range_limit){true, conf_parse_size(cf->args[0])};
    return limit->offset >= 0 || conf_invalid(cf, cf->args[0]);
}

static bool set_purge_handler(struct conf *cf, struct cache_purging *purge)
{
    if (cf->level != IN_LOCATION)
        return conf_error(cf, "\"%scache_purge ZONE KEY\" must stand in a location", prefix_of(cf));
    purge->cache = cache_named(cf->cycle, cf->args[0]);
    purge->key = template_compile(cf, cf->args[1]);
    purge->scope = cf->scope;
    http_set_handler(cf, cache_purge_handler, false);
    return purge->cache ? purge->key != NULL : refuse_zone(cf, cf->args[0]);
}

static bool set_purge(struct conf *cf, void *field)
{
    struct cache_purging *purge = field;
    bool starts_with_name = str_find_char(cf->args[0], '$') < 0 && str_to_number(cf->args[0]) < 0;

    if (!starts_with_name)
        return conf_set_templates(cf, &purge->conditions);
    if (cf->count == 1 && str_is(cf->args[0], "off"))
        return true;
    if (cf->count == 2)
        return set_purge_handler(cf, purge);
    return conf_error(cf,
                      "\"%.*s\" would make every request a purge: give a variable, such as a map of "
                      "$request_method, or a zone and a key",
                      STR_ARG(cf->args[0]));
}

static const struct conf_name methods[] = {{"GET", METHOD_GET}, {"HEAD", METHOD_HEAD}, {"POST", METHOD_POST}, {0}};

static const struct conf_name stale_conditions[] = {
    {"error", ON_ERROR},
    {"timeout", ON_TIMEOUT},
    {"invalid_header", ON_INVALID_HEADER},
    {"updating", ON_UPDATING},
    {"http_500", ON_HTTP_500},
    {"http_502", ON_HTTP_502},
    {"http_503", ON_HTTP_503},
    {"http_504", ON_HTTP_504},
    {"http_403", ON_HTTP_403},
    {"http_404", ON_HTTP_404},
    {"http_429", ON_HTTP_429},
    {"off", ON_OFF},
    {0},
};

#define C struct cache_conf
#define ALL BACKENDS_BUFFERED

static const struct directive directives[] = {
    {"cache_path", IN_HTTP,
     CONF_ACTION(cache_set_path, 2, CONF_MANY,
                 "path keys_zone=name:size [levels=levels] [use_temp_path=on|off] [inactive=time] [max_size=size] "
                 "[min_free=size] [memory=size] [purger=on|off] [manager|loader|purger_files=number] "
                 "[manager|loader|purger_sleep=time] [manager|loader|purger_threshold=time]",
                 CONF_REPEAT),
     NULL, "Declare a cache: its directory, the size of its index, and its limits.", ALL},
    {"cache", IN_HTTP_ANY, CONF_CUSTOM(C, choice, set_cache, 1, 1, "zone | off", 0), "off",
     "Cache responses in this zone. The name may have variables.", ALL},
    {"cache_key", IN_HTTP_ANY, CONF_TEMPLATE(C, key), NULL,
     "What a response is cached under. For proxy_pass, it is the backend's URL unless set.", ALL},
    {"cache_methods", IN_HTTP_ANY, CONF_BITS(C, methods, methods), "GET HEAD",
     "The methods whose responses are cached; GET and HEAD always are.", ALL},
    {"cache_convert_head", IN_HTTP_ANY, CONF_FLAG(C, convert_head), "on",
     "Ask the backend with GET when a HEAD misses, so that the body is cached too.", 1 << BACKEND_PROXY},
    {"cache_valid", IN_HTTP_ANY, CONF_CUSTOM(C, valid, set_valid, 1, CONF_MANY, "[code ...] time", CONF_REPEAT), NULL,
     "How long responses that do not say so themselves stay fresh: those with these statuses or \"any\", or else 200, "
     "301 and 302.",
     ALL},
    {"cache_bypass", IN_HTTP_ANY, CONF_TEMPLATES(C, bypass), NULL,
     "Do not answer from the cache if any value is neither empty nor \"0\".", ALL},
    {"no_cache", IN_HTTP_ANY, CONF_TEMPLATES(C, no_cache), NULL,
     "Do not store the response if any value is neither empty nor \"0\".", ALL},
    {"cache_min_uses", IN_HTTP_ANY, CONF_RANGE(C, min_uses, 0, INT32_MAX), "1",
     "Store a response once it has been asked for this often.", ALL},
    {"cache_max_range_offset", IN_HTTP_ANY, CONF_CUSTOM(C, max_range, set_max_range, 1, 1, "number", 0), NULL,
     "On a miss, pass on a request for a range from this offset or later, and do not store the response.", ALL},
    {"cache_use_stale", IN_HTTP_ANY, CONF_BITS(C, use_stale, stale_conditions), "off",
     "When an expired response may be used.", ALL},
    {"cache_background_update", IN_HTTP_ANY, CONF_FLAG(C, background_update), "off",
     "Where an expired response may be used while it is updated, give it to the request that starts the update too.",
     ALL},
    {"cache_revalidate", IN_HTTP_ANY, CONF_FLAG(C, revalidate), "off",
     "Ask whether an expired response has changed, with If-Modified-Since and If-None-Match.", ALL},
    {"cache_lock", IN_HTTP_ANY, CONF_FLAG(C, lock), "off", "Feed all requests for one key from one fetch.", ALL},
    {"cache_lock_timeout", IN_HTTP_ANY, CONF_MSEC(C, lock_timeout), "5s",
     "How long a request waits for another's fetch; then it asks the backend itself, and stores nothing.", ALL},
    {"cache_lock_age", IN_HTTP_ANY, CONF_MSEC(C, lock_age), "5s",
     "How long a fetch may give its waiters nothing before one of them starts another.", ALL},
    {"cache_purge", IN_HTTP_ANY,
     CONF_CUSTOM(C, purge, set_purge, 1, CONF_MANY, "value ... | zone key | off", CONF_REPEAT), NULL,
     "Remove the request's key from the cache if any value is neither empty nor \"0\"; a key that ends in \"*\" is a "
     "prefix. With a zone and a key, every request to the location is a purge.",
     ALL},
    {"cache_tags", IN_HTTP_ANY, CONF_TEMPLATE(C, tags), NULL,
     "Store these tags, separated by spaces or commas, with a response.", ALL},
    {"cache_purge_tags", IN_HTTP_ANY, CONF_TEMPLATE(C, purge_tags), NULL,
     "Unless empty, a purge removes the responses that have any of these tags, instead of its key.", ALL},
    {"cache_rfc9111", IN_HTTP_ANY, CONF_FLAG(C, rfc9111), "off",
     "Follow the HTTP caching standard where nginx does not, and send Cache-Status.", ALL},
    {0},
};

static void resolve_choice(struct conf *cf, const struct conf_node *given)
{
    struct cache_conf *conf = conf_edit(cf, cf->scope, http_cache_slot + cf->variant);
    const struct template *name = conf->choice.name;

    if (!name || !name->is_constant)
        return;
    conf->choice.cache = cache_named(cf->cycle, name->source);
    if (!conf->choice.cache) {
        conf_point_at(cf, given);
        refuse_zone(cf, name->source);
    }
}

static void finish_scope(struct conf *cf)
{
    const struct cache_conf *conf = http_cache_conf(cf->scope, cf->variant);
    const struct gateway *gateway;
    const struct pass *pass;

    if (!conf->choice.name)
        return;
    const struct conf_node *given = conf_given(cf->scope, pool_printf(cf->pool, "%scache", prefix_of(cf)).ptr);

    if (!conf->key && pass_of_location(cf->scope, &gateway, &pass) && gateway->kind == cf->variant &&
        !gateway->default_key)
        conf_warn(cf, "no \"%scache_key\" for \"%scache\", so the key is the scheme, host and request URI",
                  prefix_of(cf), prefix_of(cf));
    if (given)
        resolve_choice(cf, given);
}

static void begin(struct conf *cf)
{
    if (!fetch_cache)
        fetch_cache = cache_take_fetch;
    cache_list(cf->cycle);
}

static void start(struct cycle *cycle)
{
    ARRAY_FOR(cache, cache_list(cycle))
        zone_start(*cache);
}

static void loop_start(struct cycle *cycle)
{
    if (thread_loop_index == 0)
        ARRAY_FOR(cache, cache_list(cycle))
            keeper_attach(*cache);
}

static void loop_stop(struct cycle *cycle)
{
    if (thread_loop_index == 0)
        ARRAY_FOR(cache, cache_list(cycle))
            keeper_detach(*cache);
}

static struct str get_status(struct context *ctx, const struct variable *variable)
{
    const struct cache_query *q = cache_query_of(http_request_of(ctx));

    return q ? cache_status_name(q->status) : STR_NULL;
}

static struct str get_validator(struct context *ctx, const struct variable *variable)
{
    const struct cache_query *q = cache_query_of(http_request_of(ctx));

    return q && q->status == CACHE_EXPIRED ? fields_get(&q->f->extra, (enum field_id)variable->arg) : STR_NULL;
}

static const struct variable variables[] = {
    {"upstream_cache_status", VAR_HTTP, get_status, 0,
     "MISS, BYPASS, EXPIRED, STALE, UPDATING, REVALIDATED or HIT, where the cache was asked."},
    {"upstream_cache_last_modified", VAR_HTTP, get_validator, FIELD_IF_MODIFIED_SINCE,
     "The Last-Modified of the response that is being revalidated."},
    {"upstream_cache_etag", VAR_HTTP, get_validator, FIELD_IF_NONE_MATCH,
     "The ETag of the response that is being revalidated."},
    {0},
};

static void loop_end(void)
{
    recent_end();
    folders_loop_end();
}

const struct module http_cache_module = {
    .name = "http_cache",
    .directives = directives,
    .prefixes = backend_prefixes,
    .variables = variables,
    .conf_size = sizeof(struct cache_conf),
    .begin = begin,
    .finish_scope = finish_scope,
    .start = start,
    .loop_start = loop_start,
    .loop_stop = loop_stop,
    .loop_end = loop_end,
    .http = &(const struct http_hooks){.filter = cache_standard_filter},
};
