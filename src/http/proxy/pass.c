/* The address of a *_pass, and the content handler that they all share. */
#include "event/tls/tls.h"
#include "http/core.h"
#include "http/forward/forward.h"
#include "http/proxy/relay.h"
#include "upstream/group.h"

struct pass_conf {
    const struct gateway *gateway;
    const struct pass *pass;
};

MODULE_CONF(http_pass, struct pass_conf)

bool (*fetch_store)(struct fetch *f);
bool (*fetch_cache)(struct fetch *f);

/* Returns NULL, or what is wrong. */
static const char *parse(struct pass *pass, const struct gateway *gateway, struct str url)
{
    const struct pass_scheme *scheme = gateway->schemes;

    while (scheme->prefix && !str_istarts(url, str_c(scheme->prefix)))
        scheme++;
    if (!scheme->prefix)
        return "invalid URL prefix";
    if (scheme->tls && !WEIR_HAVE_SSL)
        return "TLS, which needs the ssl module,";
    pass->url = url;
    pass->tls = scheme->tls;
    pass->default_port = scheme->default_port;
    const char *problem = endpoint_parse(&pass->endpoint, str_drop(url, strlen(scheme->prefix)));

    return problem ? problem : pass->endpoint.uri.ptr && !gateway->takes_uri ? "invalid host" : NULL;
}

struct str pass_host(const struct pass *pass)
{
    const struct endpoint *endpoint = &pass->endpoint;

    if (endpoint->addr.any.sa_family == AF_UNIX)
        return STR("localhost");
    return endpoint->port == pass->default_port ? endpoint->host : endpoint->authority;
}

static int handle(struct http_request *r)
{
    const struct pass_conf *conf = http_pass_conf(r->ctx.scope);

    return fetch_pass(r, conf->gateway, conf->pass);
}

bool pass_of_request(struct pass *pass, const struct http_request *r)
{
    struct str authority =
        r->port.len ? pool_printf(r->ctx.pool, "%.*s:%.*s", STR_ARG(r->host), STR_ARG(r->port)) : r->host;

    return !endpoint_parse(&pass->endpoint, authority) && pass->endpoint.addr.any.sa_family != AF_UNIX;
}

const struct pass *pass_compile(struct conf *cf, const struct gateway *gateway, struct str url)
{
    struct pass *pass = POOL_NEW(cf->pool, struct pass);
    const struct template *template = template_compile(cf, url);

    if (!template)
        return NULL;
    if (template->is_constant) {
        const char *problem = parse(pass, gateway, url);

        if (problem) {
            conf_error(cf, "%s in upstream \"%.*s\"", problem, STR_ARG(url));
            return NULL;
        }
        pass->group = upstream_for_endpoint(cf, &pass->endpoint, pass->default_port);
        if (!pass->group)
            return NULL;
    } else {
        *pass = (struct pass){.template = template, .url = url};
    }
    return pass;
}

const struct pass *pass_configure(struct conf *cf, const struct gateway *gateway, struct str url)
{
    const struct pass *pass = pass_compile(cf, gateway, url);

    if (!pass)
        return NULL;
    *(struct pass_conf *)conf_edit(cf, cf->scope, http_pass_slot) = (struct pass_conf){gateway, pass};
    http_set_handler(cf, handle, true);
    return pass;
}

bool pass_of_location(const struct scope *scope, const struct gateway **gateway, const struct pass **pass)
{
    *gateway = http_pass_conf(scope)->gateway;
    *pass = http_pass_conf(scope)->pass;
    return http_core_conf(scope)->handler == handle;
}

static bool any_group_uses_tls(const struct cycle *cycle)
{
    ARRAY_FOR(group, upstream_groups(cycle, REALM_HTTP)) {
        if (upstream_uses_tls(*group))
            return true;
    }
    return false;
}

static bool may_use_tls(const struct cycle *cycle, const struct gateway *gateway, const struct pass *pass)
{
    if (!backend_has_tls(gateway->kind))
        return false;
    if (pass->template)
        return !str_istarts(pass->url, str_c(gateway->schemes->prefix)) || gateway->schemes->tls ||
               any_group_uses_tls(cycle);
    return pass->tls || upstream_uses_tls(pass->group);
}

static void finish_scope(struct conf *cf)
{
    const struct gateway *gateway;
    const struct pass *pass;

    if (!pass_of_location(cf->scope, &gateway, &pass))
        return;
    const struct fetch_conf *conf = http_fetch_conf(cf->scope, gateway->kind);

    if (WEIR_HAVE_SSL && may_use_tls(cf->cycle, gateway, pass))
        tls_plan_needed(cf, gateway->kind);
    if (BACKENDS_BUFFERED >> gateway->kind & 1 && conf->temp_path.ptr)
        conf_make_directory(cf, conf->temp_path);
}

static bool evaluate(struct fetch *f, const struct template *template)
{
    struct context *ctx = &f->r->ctx;
    struct str url = template_eval(template, ctx);
    const char *problem = parse(&f->pass, f->gateway, url);
    struct str authority = f->pass.endpoint.authority;

    if (!problem && escaped(ctx->pool, authority, ESCAPE_TARGET).len != authority.len)
        problem = "invalid host";
    if (problem)
        log_error(&ctx->log, LEVEL_ERROR, 0, "%s in upstream \"%.*s\"", problem, STR_ARG(url));
    return !problem;
}

struct fetch *fetch_create(struct http_request *r, const struct gateway *gateway, const struct pass *pass)
{
    struct fetch *f = POOL_NEW(r->ctx.pool, struct fetch);

    f->r = r;
    f->gateway = gateway;
    f->conf = http_fetch_conf(r->ctx.scope, gateway->kind);
    f->pass = *pass;
    f->to_proxy = WEIR_HAVE_HTTP_FORWARD_PROXY && gateway->kind == BACKEND_PROXY && forward_is_chained(r);
    if (pass->template && !evaluate(f, pass->template))
        return NULL;
    return r->fetch = f;
}

struct fetch_conf *fetch_own_conf(struct fetch *f)
{
    struct fetch_conf *own = pool_raw(f->r->ctx.pool, sizeof *own);

    *own = *f->conf;
    f->conf = own;
    return own;
}

int fetch_relay(struct fetch *f)
{
    if (f->r->in.method == METHOD_CONNECT || (!(fetch_store && fetch_store(f)) && !(fetch_cache && fetch_cache(f))))
        relay_start(f);
    return STEP_TAKEN;
}

int fetch_pass(struct http_request *r, const struct gateway *gateway, const struct pass *pass)
{
    struct fetch *f = fetch_create(r, gateway, pass);

    if (!f)
        return 500;
    return r->in.method == METHOD_CONNECT && gateway->kind != BACKEND_TUNNEL && !f->to_proxy ? 405 : fetch_relay(f);
}

const struct module http_pass_module = {
    .name = "http_pass",
    .conf_size = sizeof(struct pass_conf),
    .finish_scope = finish_scope,
};
