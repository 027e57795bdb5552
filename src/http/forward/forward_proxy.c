/* forward_proxy: serves requests whose target names another host. */
#include "event/tls/tls.h"
#include "http/core.h"
#include "http/exposure.h"
#include "http/forward/forward.h"
#include "http/proxy/proxy.h"
#include "http/proxy/request_fields.h"
#include "http/transport.h"

enum mode { MODE_OFF, MODE_DIRECT, MODE_CHAIN };

struct forward_conf {
    enum mode mode;
};

MODULE_CONF(http_forward_proxy, struct forward_conf)

static unsigned prepare(struct fetch *f)
{
    f->withheld |= FIELD_BIT(FIELD_PROXY_AUTHORIZATION);
    fetch_carry_hop_fields(f);
    return proxy_prepare(f);
}

static const struct gateway gateway = {PROXY_GATEWAY, .prepare = prepare};

static int ask_origin(struct http_request *r)
{
    struct pass pass = {.tls = str_ieq(r->in.scheme, STR("https"))};

    pass.default_port = pass.tls ? 443 : 80;
    if (!pass.tls && !str_ieq(r->in.scheme, STR("http")))
        return (int)http_refuse(r, 400, "client sent unsupported scheme \"%.*s\"", STR_ARG(r->in.scheme));
    if (!pass_of_request(&pass, r))
        return (int)http_refuse(r, 400, "client sent invalid host to proxy to");
    struct fetch *f = fetch_create(r, &gateway, &pass);
    struct fetch_conf *conf = fetch_own_conf(f);

    /* The origin is a stranger: it gets no say in what weir does, and speaks to the client in its own name. */
    conf->ignore_headers |= IGNORE_ACCEL_REDIRECT | IGNORE_ACCEL_EXPIRES | IGNORE_ACCEL_LIMIT_RATE |
                            IGNORE_ACCEL_BUFFERING | IGNORE_ACCEL_CHARSET;
    conf->hidden &= ~(FIELD_BIT(FIELD_SERVER) | FIELD_BIT(FIELD_DATE));
    conf->hidden |= FIELD_BIT(FIELD_PROXY_AUTHENTICATE);
    return fetch_relay(f);
}

/* A subrequest or an error page still has the client's target in its head, but is about a URI of weir's own. */
static enum mode mode_for(const struct http_request *r)
{
    return r->internal ? MODE_OFF : http_forward_proxy_conf(r->ctx.scope)->mode;
}

bool forward_is_chained(const struct http_request *r)
{
    return mode_for(r) == MODE_CHAIN;
}

static int take_request(struct http_request *r)
{
    enum mode mode = mode_for(r);

    if (mode == MODE_CHAIN && !r->in.authority.len)
        return (int)http_refuse(r, 400, "client sent a request without an absolute target to a proxy");
    return mode == MODE_DIRECT && r->in.authority.len && r->in.method != METHOD_CONNECT ? ask_origin(r) : STEP_NEXT;
}

static bool set_mode(struct conf *cf, void *field)
{
    static const struct conf_name modes[] = {{"off", MODE_OFF}, {"on", MODE_DIRECT}, {"chain", MODE_CHAIN}, {0}};
    const struct conf_name *mode = conf_find_name(modes, cf->count ? cf->args[0] : STR("on"));

    if (!mode)
        return conf_invalid(cf, cf->args[0]);
    *(enum mode *)field = mode->value;
    ((struct http_core_conf *)conf_edit(cf, cf->scope, http_core_slot))->is_forward_proxy = mode->value != MODE_OFF;
    if (mode->value == MODE_CHAIN)
        http_allow_connect(cf);
    if (mode->value != MODE_OFF)
        http_warn_if_exposed(cf, (struct exposure){~0U, .in_every_location = true});
    return true;
}

static void finish_scope(struct conf *cf)
{
    if (http_forward_proxy_conf(cf->scope)->mode == MODE_DIRECT)
        proxy_may_run_in(cf);
}

static const struct directive directives[] = {
    {"forward_proxy", IN_SERVER | IN_LOCATION,
     CONF_CUSTOM(struct forward_conf, mode, set_mode, 0, 1, "[on | off | chain]", 0), "off",
     "Fetch absolute URLs for clients. With chain, they and CONNECT go to the location's backend, which is a proxy."},
    {0},
};

static const struct http_hooks hooks = {.phases[PHASE_PRECONTENT] = take_request};

const struct module http_forward_proxy_module = {
    .name = "http_forward_proxy",
    .directives = directives,
    .conf_size = sizeof(struct forward_conf),
    .finish_scope = finish_scope,
    .http = &hooks,
};
