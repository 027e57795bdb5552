/* The sticky directives, and the simplest method: a route that the request names. */
#include "upstream/sticky/sticky.h"

struct sticky_route {
    struct sticky_method method;
    template_array sources;
};

bool sticky_add_source(struct conf *cf, template_array *sources, struct str text)
{
    const struct template *source = template_compile(cf, text);
    if (!source)
        return false;
    if (source->is_constant)
        return conf_error(cf, "invalid variable name \"%.*s\"", STR_ARG(text));
    *ARRAY_PUSH(cf->pool, sources) = source;
    return true;
}

struct str sticky_first_value(const template_array *sources, struct context *ctx)
{
    ARRAY_FOR(source, sources) {
        struct str value = template_eval(*source, ctx);
        if (value.len)
            return value;
    }
    return STR_NULL;
}

static bool find_route(const struct sticky_method *method, const struct attempt *attempt, struct choice *choice)
{
    choice->wanted = sticky_first_value(&((const struct sticky_route *)method)->sources, attempt->ctx);
    return choice->wanted.len > 0;
}

static const struct sticky_method *parse_route(struct conf *cf)
{
    struct sticky_route *route = POOL_NEW(cf->pool, struct sticky_route);
    route->method.find = find_route;
    for (unsigned i = 1; i < cf->count; i++) {
        if (!sticky_add_source(cf, &route->sources, cf->args[i]))
            return NULL;
    }
    return &route->method;
}

static struct stickiness *stickiness_of(struct conf *cf)
{
    return &((struct upstream_plan *)conf_edit(cf, cf->scope, upstream_slot))->sticky;
}

static bool set_sticky(struct conf *cf, void *field)
{
    (void)field;
    struct stickiness *sticky = stickiness_of(cf);
    if (str_is(cf->args[0], "cookie") && cf->scope->realm == REALM_HTTP)
        sticky->method = sticky_cookie_parse(cf);
    else if (str_is(cf->args[0], "route"))
        sticky->method = parse_route(cf);
    else if (str_is(cf->args[0], "learn"))
        sticky->method = sticky_learn_parse(cf);
    else
        return conf_invalid(cf, cf->args[0]);
    return sticky->method != NULL;
}

static bool set_secret(struct conf *cf, void *field)
{
    (void)field;
    return conf_set_template(cf, (void *)&stickiness_of(cf)->secret);
}

static bool set_strict(struct conf *cf, void *field)
{
    (void)field;
    return conf_set_flag(cf, &stickiness_of(cf)->is_strict);
}

static const struct directive directives[] = {
    {"sticky", IN_UPSTREAM,
     CONF_ACTION(set_sticky, 2, CONF_MANY,
                 "cookie name [attribute[=value] ...] | route $variable ... | "
                 "learn create=$variable lookup=$variable zone=name:size [timeout=time] [header]",
                 0),
     NULL,
     "Keep a client with its peer: by a cookie that weir sets, a route that it names, or a session that is learned."},
    {"sticky", IN_STREAM_UPSTREAM,
     CONF_ACTION(
         set_sticky, 2, CONF_MANY,
         "route $variable ... | learn create=$variable lookup=$variable zone=name:size [timeout=time] [connect]", 0),
     NULL, "Keep a client with its peer: by a route that it names, or a session that is learned."},
    {"sticky_secret", IN_GROUP, CONF_ACTION(set_secret, 1, 1, "value", 0), NULL,
     "Hide the peers' ids: cookies and routes are the hex MD5 of the id followed by this value."},
    {"sticky_strict", IN_GROUP, CONF_ACTION(set_strict, 1, 1, "on | off", 0), NULL,
     "Fail a request whose session's peer cannot take it, instead of choosing another. It is off by default."},
    {0},
};

const struct module upstream_sticky_module = {.name = "upstream_sticky", .directives = directives};
