/* route_pass: finds a request's route, and passes the request on as nghttpx would. */
#include "http/routes/pass.h"
#include "event/tls/tls.h"
#include "http/mruby/script.h"
#include "http/output.h"
#include "http/proxy/proxy.h"
#include "http/proxy/request_fields.h"
#include "http/routes/routes.h"
#include "http/target.h"
#include "http/transport.h"

struct route_pass_conf {
    struct route_pass {
        struct routes *routes;
        bool matches_sni;
    } pass;
};

MODULE_CONF(http_route_pass, struct route_pass_conf)

static unsigned prepare(struct fetch *f)
{
    struct http_request *r = f->r;
    const struct destination *destination = f->attempt.destination;

    fetch_carry_hop_fields(f);
    unsigned status = proxy_prepare(f);

    f->scheme = http_scheme(r);
    f->request.target = r->in.method == METHOD_CONNECT ? STR("") : http_normal_target(r);
    if (r->in.method == METHOD_CONNECT)
        fields_remove(&f->request.fields, FIELD_X_FORWARDED_PROTO);
    if (!f->request.authority.len && destination)
        f->request.authority = str_starts(destination->server, STR("unix:"))
                                   ? STR("localhost")
                                   : pool_str(r->ctx.pool, destination->server);
    return status;
}

static bool matches_sni(const struct route_pass *pass)
{
    return pass->matches_sni || pass->routes->settings.matches_sni;
}

static const struct route *route_of(const struct http_request *r)
{
    return *(const struct route **)context_data(&r->ctx, &http_route_pass_module);
}

/* Where the server name picks the route, a client can ask any backend about any host, so the URL is not enough. */
static void default_key(struct fetch *f, struct text *key)
{
    proxy_default_key(f, key);
    if (matches_sni(&http_route_pass_conf(f->r->ctx.scope)->pass))
        text_printf(key, " %.*s", STR_ARG(route_of(f->r)->pattern));
}

static const struct gateway gateway = {.kind = BACKEND_PROXY,
                                       .codec = &h1_codec,
                                       .needs_whole_body = proxy_needs_whole_body,
                                       .default_key = default_key,
                                       .prepare = prepare,
                                       .adapt = proxy_adapt_response};

static int redirect_to_tls(struct http_request *r, int64_t port)
{
    struct str authority = http_authority(r);
    struct text location = TEXT_IN(r->ctx.pool);

    if (!r->host.len || r->in.method == METHOD_CONNECT)
        return (int)http_refuse(r, 400, "client sent a request that cannot be redirected to TLS");
    text_printf(&location, "https://%.*s", STR_ARG(str_take(authority, r->host.len)));
    if (port != 443)
        text_printf(&location, ":%u", (unsigned)port);
    text_add(&location, http_normal_target(r));
    http_set_location(r, text_str(&location));
    return 308;
}

unsigned route_pass_admit(struct http_request *r, const struct route *route)
{
    if (!route->options.needs_tls || http_is_secure(r))
        return 0;
    return (unsigned)redirect_to_tls(r, http_route_pass_conf(r->ctx.scope)->pass.routes->settings.https_port);
}

struct fetch *route_pass_fetch(struct http_request *r, const struct route *route)
{
    const struct route_options *options = &route->options;
    /* The URL is one that no Location starts with, so proxy_redirect's default does nothing. */
    struct pass pass = {.url = STR("\n"), .group = route->group};

    pass.endpoint.authority = pass.endpoint.host = http_authority(r);
    struct fetch *f = fetch_create(r, &gateway, &pass);

    if (options->read_timeout || options->write_timeout || !pass.endpoint.host.len) {
        struct fetch_conf *conf = fetch_own_conf(f);

        conf->read_timeout = options->read_timeout ? options->read_timeout : conf->read_timeout;
        conf->send_timeout = options->write_timeout ? options->write_timeout : conf->send_timeout;
        conf->request_dynamic |= !pass.endpoint.host.len;
    }
    return f;
}

static int forward(struct http_request *r)
{
    const struct route *route = route_of(r);

    if (route->options.does_not_forward) {
        log_error(&r->ctx.log, LEVEL_ERROR, 0, "no script answered for the \"dnf\" route \"%s\"", route->pattern.ptr);
        return 500;
    }
    return fetch_relay(route_pass_fetch(r, route));
}

static const struct route *match(const struct http_request *r, const struct route_table *table)
{
    const struct route_pass *pass = &http_route_pass_conf(r->ctx.scope)->pass;
    struct str host = r->host, target = http_normal_target(r);

    if (matches_sni(pass))
        host = pool_lower(r->ctx.pool, WEIR_HAVE_SSL ? tls_client_server_name(r->ctx.client) : STR_NULL);
    return patterns_match(&table->patterns, host, str_cut(&target, '?'));
}

static int handle(struct http_request *r)
{
    const struct route *route = match(r, routes_lease(http_route_pass_conf(r->ctx.scope)->pass.routes, r));
    unsigned status = route_pass_admit(r, route);

    if (status)
        return (int)status;
    *(const struct route **)context_add_data(&r->ctx, &http_route_pass_module, sizeof(const struct route *)) = route;
    return WEIR_HAVE_HTTP_MRUBY && route->script ? script_serve(r, route->script, forward) : forward(r);
}

const struct route *route_pass_preview(const struct http_request *r)
{
    if (http_settings(r)->handler != handle)
        return NULL;
    return match(r, http_route_pass_conf(r->ctx.scope)->pass.routes->current);
}

const struct keepalive *route_pass_keepalive(const struct http_request *r)
{
    return &http_route_pass_conf(r->ctx.scope)->pass.routes->settings.keepalive;
}

static bool set_pass(struct conf *cf, void *field)
{
    struct route_pass *pass = field;

    if (cf->count == 2 && !str_is(cf->args[1], "match_sni"))
        return conf_invalid(cf, cf->args[1]);
    *pass = (struct route_pass){routes_named(cf, cf->args[0]), cf->count == 2};
    http_set_handler(cf, handle, false);
    if (str_is(http_location_of(cf->scope)->name, "/"))
        http_allow_connect(cf);
    return pass->routes != NULL;
}

static void finish_scope(struct conf *cf)
{
    if (http_core_conf(cf->scope)->handler == handle)
        proxy_may_run_in(cf);
}

static const struct directive directives[] = {
    {"route_pass", IN_LOCATION | IN_LOCATION_IF | IN_LIMIT_EXCEPT,
     CONF_CUSTOM(struct route_pass_conf, pass, set_pass, 1, 2, "name [match_sni]", 0), NULL,
     "Pass requests to the backends whose pattern matches in these routes. The proxy_* directives apply."},
    {0},
};

const struct module http_route_pass_module = {
    .name = "http_route_pass",
    .directives = directives,
    .conf_size = sizeof(struct route_pass_conf),
    .finish_scope = finish_scope,
};
