/* Sends copies of a request to other locations, whose responses are dropped. */
#include "http/body.h"
#include "http/core.h"
#include "http/subrequest.h"

struct mirror_conf {
    str_array uris;
    bool with_body;
};

MODULE_CONF(http_mirror, struct mirror_conf)

/* A copy that cannot be made is logged, and is no reason to fail the request. */
static int send_copies(struct http_request *r)
{
    const struct mirror_conf *conf = http_mirror_conf(r->ctx.scope);
    unsigned flags = SUBREQUEST_BACKGROUND | (conf->with_body ? SUBREQUEST_WITH_BODY : 0);
    ARRAY_FOR(uri, &conf->uris) {
        struct http_request *copy =
            http_subrequest(r, POOL_NEW(r->ctx.pool, struct http_subrequest), *uri, r->args, flags);
        if (!copy)
            break;
        copy->in.method = r->in.method;
        copy->in.method_name = r->in.method_name;
    }
    return STEP_NEXT;
}

static void on_body(struct http_request *r)
{
    http_resume(r, send_copies(r));
}

static int mirror(struct http_request *r)
{
    const struct mirror_conf *conf = http_mirror_conf(r->ctx.scope);
    if (!conf->uris.count || r != r->main)
        return STEP_NEXT;
    if (!conf->with_body || !r->in.has_body)
        return send_copies(r);
    http_read_body(r, on_body);
    return STEP_TAKEN;
}

static bool add_mirror(struct conf *cf, void *field)
{
    const str_array *uris = field;
    bool is_off = str_is(cf->args[0], "off");
    const struct conf_node *first = conf_given(cf->scope, "mirror");
    if (is_off ? uris->count > 0 : first && first->count && str_is(first->args[0], "off"))
        return conf_error(cf, "\"mirror off\" cannot stand beside another \"mirror\"");
    return is_off || conf_set_strs(cf, field);
}

static const struct directive directives[] = {
    {"mirror", IN_HTTP_ANY, CONF_CUSTOM(struct mirror_conf, uris, add_mirror, 1, 1, "uri | off", CONF_REPEAT), "off",
     "Send a copy of each request to this URI in the background."},
    {"mirror_request_body", IN_HTTP_ANY, CONF_FLAG(struct mirror_conf, with_body), "on",
     "Give the copies the request's body, which is then read whole before anything else."},
    {0},
};

const struct module http_mirror_module = {
    .name = "http_mirror",
    .directives = directives,
    .conf_size = sizeof(struct mirror_conf),
    .http = &(const struct http_hooks){.phases[PHASE_PRECONTENT] = mirror},
};
