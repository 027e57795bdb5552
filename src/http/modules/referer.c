/* The $invalid_referer variable: whether the Referer field is one that valid_referers names. */
#include "core/hostnames.h"
#include "core/regex.h"
#include "http/core.h"

#define LONGEST_HOST 256

typedef ARRAY(const struct regex *) regex_array;

struct referer_rules {
    bool none, blocked, server_names;
    struct hostnames hosts; /* of struct str, the path that must start the rest */
    regex_array url_regexes, host_regexes;
};

struct referer_conf {
    struct referer_rules *rules;
};

MODULE_CONF(http_referer, struct referer_conf)

static bool any_matches(const regex_array *regexes, struct str subject)
{
    ARRAY_FOR(regex, regexes)
        if (regex_match(*regex, subject, NULL) == REGEX_MATCHED)
            return true;
    return false;
}

/* `url` has no scheme. */
static bool url_is_valid(const struct referer_rules *rules, struct pool *pool, struct str url)
{
    ssize_t slash = str_find_char(url, '/');
    struct str authority = slash < 0 ? url : str_take(url, (size_t)slash), path = str_drop(url, authority.len);
    struct str host = str_cut(&authority, ':');
    if (host.len > LONGEST_HOST)
        return false;
    host = pool_lower(pool, host);
    const struct str *start = hostnames_find(&rules->hosts, host);
    if (start)
        return str_starts(path, *start);
    return any_matches(&rules->host_regexes, host) || any_matches(&rules->url_regexes, url);
}

static bool is_valid(const struct referer_rules *rules, struct http_request *r)
{
    struct str referer = fields_get(&r->in.fields, FIELD_REFERER);
    if (!referer.ptr)
        return rules->none;
    struct str scheme = str_istarts(referer, STR("https://")) ? STR("https://") : STR("http://");
    if (referer.len < STR("http://a.bc").len || !str_istarts(referer, scheme))
        return rules->blocked;
    return url_is_valid(rules, r->ctx.pool, str_drop(referer, scheme.len));
}

static struct str get_invalid_referer(struct context *ctx, const struct variable *variable)
{
    const struct referer_rules *rules = http_referer_conf(ctx->scope)->rules;
    return !rules || is_valid(rules, http_request_of(ctx)) ? STR("") : STR("1");
}

static bool add_regex(struct conf *cf, regex_array *regexes, struct str pattern)
{
    if (!pattern.len)
        return conf_error(cf, "empty regex in \"~\"");
    const struct regex *regex = regex_compile(cf, pattern, true);
    *ARRAY_PUSH(cf->pool, regexes) = regex;
    return regex != NULL;
}

static enum hostnames_result add_host(struct conf *cf, struct referer_rules *rules, struct str host, struct str path)
{
    struct str *kept = POOL_NEW(cf->pool, struct str);
    *kept = path;
    return hostnames_add(&rules->hosts, host, kept);
}

static bool add_url(struct conf *cf, struct referer_rules *rules, struct str url)
{
    struct str host = str_take(url, strcspn(url.ptr, "/"));
    enum hostnames_result result = host.len ? add_host(cf, rules, host, str_drop(url, host.len)) : HOSTNAME_INVALID;
    if (result == HOSTNAME_CONFLICT)
        return conf_error(cf, "conflicting parameter \"%.*s\"", STR_ARG(host));
    return result == HOSTNAME_ADDED || conf_error(cf, "invalid hostname or wildcard \"%s\"", url.ptr);
}

/* What is wrong with a name is for server_name to report. */
static void add_server_names(struct conf *cf, struct referer_rules *rules)
{
    const struct scope *server = cf->scope;
    while (server->level != IN_SERVER)
        server = server->parent;
    for (const struct conf_node *node = server->node->children; node; node = node->next) {
        for (unsigned i = 0; i < node->count && str_is(node->name, "server_name"); i++) {
            struct str name = str_ieq(node->args[i], STR("$hostname")) ? cf->cycle->hostname : node->args[i];
            if (str_skip(&name, "~"))
                add_regex(cf, &rules->host_regexes, name);
            else if (name.len)
                add_host(cf, rules, name, STR(""));
        }
    }
}

static bool add_rule(struct conf *cf, struct referer_rules *rules, struct str word)
{
    if (str_is(word, "none"))
        rules->none = true;
    else if (str_is(word, "blocked"))
        rules->blocked = true;
    else if (str_is(word, "server_names"))
        rules->server_names = true;
    else
        return str_skip(&word, "~") ? add_regex(cf, &rules->url_regexes, word) : add_url(cf, rules, word);
    return true;
}

static bool set_valid_referers(struct conf *cf, void *field)
{
    struct referer_rules **rules = field;
    if (!*rules) {
        *rules = POOL_NEW(cf->pool, struct referer_rules);
        (*rules)->hosts.pool = cf->pool;
    }
    for (unsigned i = 0; i < cf->count; i++)
        if (!add_rule(cf, *rules, cf->args[i]))
            return false;
    return true;
}

static void finish_scope(struct conf *cf)
{
    struct referer_rules *rules = http_referer_conf(cf->scope)->rules;
    if (rules && rules->server_names && conf_given(cf->scope, "valid_referers"))
        add_server_names(cf, rules);
}

static const struct directive directives[] = {
    {"valid_referers", IN_SERVER | IN_LOCATION,
     CONF_CUSTOM(struct referer_conf, rules, set_valid_referers, 1, CONF_MANY,
                 "none | blocked | server_names | host[/path] | ~regex ...", CONF_REPEAT),
     NULL, "The values of Referer for which $invalid_referer is empty."},
    {0},
};

static const struct variable variables[] = {
    {"invalid_referer", VAR_HTTP | VAR_CACHED | VAR_CHANGEABLE, get_invalid_referer, 0,
     "\"1\" if valid_referers does not name the Referer field's value, or else empty."},
    {0},
};

static const char *const inert_directives[] = {"referer_hash_bucket_size", "referer_hash_max_size", NULL};

const struct module http_referer_module = {
    .name = "http_referer",
    .directives = directives,
    .inert_directives = inert_directives,
    .variables = variables,
    .conf_size = sizeof(struct referer_conf),
    .finish_scope = finish_scope,
};
