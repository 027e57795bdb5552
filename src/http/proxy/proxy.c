/* proxy_pass: the request that an HTTP backend gets. */
#include "http/proxy/proxy.h"
#include "event/tls/tls.h"
#include "http/core.h"
#include "http/forward/forward.h"
#include "http/h2/client.h"
#include "http/proxy/request_fields.h"
#include "http/target.h"

struct proxy_conf {
    struct str prefix;
    unsigned version; /* enum http_version */
    const struct template *method, *body;
};

MODULE_CONF(http_proxy, struct proxy_conf)

struct str proxy_location_prefix(const struct scope *scope)
{
    return http_proxy_conf(scope)->prefix;
}

static void add_target(const struct fetch *f, struct text *text)
{
    const struct http_request *r = f->r;
    struct str own = f->pass.endpoint.uri, path = r->uri;

    if (own.ptr && f->pass.template) {
        text_add(text, own.ptr[0] == '?' ? STR("/") : STR(""));
        text_escaped(text, own, ESCAPE_TARGET);
        return;
    }
    if (own.ptr && !r->location_is_stale) {
        text_escaped(text, own, ESCAPE_TARGET);
        path = str_drop(path, proxy_location_prefix(r->ctx.scope).len);
    }
    text_escaped(text, path, r->uri_was_escaped || r->internal ? ESCAPE_URI : ESCAPE_TARGET);
    if (r->args.len) {
        text_char(text, '?');
        text_escaped(text, r->args, ESCAPE_TARGET);
    }
}

struct str proxy_target(const struct fetch *f)
{
    struct text text = TEXT_IN(f->r->ctx.pool);

    if (!f->pass.endpoint.uri.ptr && f->r->uri_is_original)
        return f->r->in.target;
    add_target(f, &text);
    return text_str(&text);
}

static void aim_at_proxy(struct fetch *f)
{
    f->scheme = http_scheme(f->r);
    f->request.authority = http_authority(f->r);
    f->request.target = f->r->in.target;
}

unsigned proxy_prepare(struct fetch *f)
{
    struct context *ctx = &f->r->ctx;
    const struct proxy_conf *conf = http_proxy_conf(ctx->scope);
    struct request_head *request = &f->request;
    struct str method = conf->method && !f->method.ptr ? template_eval(conf->method, ctx) : STR_NULL;

    if (method.len) {
        if (!field_name_is_valid(method)) {
            log_error(&ctx->log, LEVEL_ERROR, 0, "proxy_method gives the invalid method \"%.*s\"", STR_ARG(method));
            return 500;
        }
        request->method_name = method;
        request->method = http_method_of(method);
    }
    request->version = conf->version;
    request->target = proxy_target(f);
    if (!request->target.len) {
        log_error(&ctx->log, LEVEL_ERROR, 0, "zero length URI to proxy");
        return 500;
    }
    if (f->to_proxy)
        aim_at_proxy(f);
    if (conf->body)
        fetch_replace_body(f, template_eval(conf->body, ctx));
    if (WEIR_HAVE_HTTP_V2 && conf->version == HTTP_2)
        f->protocol = &h2_protocol;
    fetch_add_fields(f);
    if (WEIR_HAVE_HTTP_FORWARDED)
        forwarded_edit_request(f);
    return 0;
}

bool proxy_needs_whole_body(const struct fetch *f)
{
    const struct proxy_conf *conf = http_proxy_conf(f->r->ctx.scope);

    return conf->body || (conf->version == HTTP_10 && f->r->in.content_length < 0);
}

void proxy_default_key(struct fetch *f, struct text *key)
{
    const struct endpoint *endpoint = &f->pass.endpoint;

    if (f->to_proxy) {
        text_printf(key, "%.*s://%.*s%.*s", STR_ARG(http_scheme(f->r)), STR_ARG(http_authority(f->r)),
                    STR_ARG(f->r->in.target));
        return;
    }
    text_add(key, f->pass.tls ? STR("https://") : STR("http://"));
    text_add(key, endpoint->authority);
    text_add(key, endpoint->addr.any.sa_family == AF_UNIX ? STR(":") : STR(""));
    text_add(key, proxy_target(f));
}

void proxy_may_run_in(struct conf *cf)
{
    struct str temp_path = http_fetch_conf(cf->scope, BACKEND_PROXY)->temp_path;

    if (WEIR_HAVE_SSL)
        tls_plan_needed(cf, BACKEND_PROXY);
    conf_make_directory(cf, temp_path);
}

static const struct pass_scheme schemes[] = {{"http://", false, 80}, {"https://", true, 443}, {0}};

const struct gateway proxy_gateway = {PROXY_GATEWAY, .schemes = schemes, .takes_uri = true, .prepare = proxy_prepare,
                                      .adapt = proxy_adapt_response};

static bool set_pass(struct conf *cf, void *field)
{
    const struct location *location = http_location_of(cf->scope);
    const struct pass *pass = pass_configure(cf, &proxy_gateway, cf->args[0]);
    bool has_prefix =
        cf->level == IN_LOCATION && (location->kind == LOCATION_PREFIX || location->kind == LOCATION_EXACT);

    *(struct str *)field = has_prefix ? location->name : STR("");
    if (pass && pass->endpoint.uri.ptr && !has_prefix)
        return conf_error(cf, "\"proxy_pass\" cannot have URI part in location given by regular expression, or inside "
                              "named location, or inside \"if\" statement, or inside \"limit_except\" block");
    return pass != NULL;
}

static struct str get_address(struct context *ctx, const struct variable *variable)
{
    const struct fetch *f = http_request_of(ctx)->fetch;

    if (!f || f->gateway->kind != BACKEND_PROXY)
        return STR_NULL;
    if (variable->arg == 'h')
        return pass_host(&f->pass);
    if (f->pass.endpoint.addr.any.sa_family == AF_UNIX)
        return STR("");
    return pool_number(ctx->pool, f->pass.endpoint.port ? f->pass.endpoint.port : f->pass.default_port);
}

static struct str get_forwarded_for(struct context *ctx, const struct variable *variable)
{
    struct str earlier = fields_joined(&http_request_of(ctx)->in.fields, ctx->pool, FIELD_X_FORWARDED_FOR);
    struct text text = TEXT_IN(ctx->pool);

    if (earlier.ptr) {
        text_add(&text, earlier);
        text_add(&text, STR(", "));
    }
    text_addr(&text, ctx->remote, false);
    return text_str(&text);
}

static const struct variable variables[] = {
    {"proxy_host", VAR_HTTP | VAR_CHANGEABLE, get_address, 'h', "The host and port that proxy_pass names."},
    {"proxy_port", VAR_HTTP | VAR_CHANGEABLE, get_address, 'p', "The port that proxy_pass names, or its scheme's."},
    {"proxy_add_x_forwarded_for", VAR_HTTP, get_forwarded_for, 0, "X-Forwarded-For with $remote_addr appended."},
    {0},
};

static const struct conf_name versions[] = {
    {"1.0", HTTP_10},
    {"1.1", HTTP_11},
#if WEIR_HAVE_HTTP_V2
    {"2", HTTP_2},
#endif
    {0},
};

static const struct directive directives[] = {
    {"proxy_pass", IN_LOCATION | IN_LOCATION_IF | IN_LIMIT_EXCEPT,
     CONF_CUSTOM(struct proxy_conf, prefix, set_pass, 1, 1, "URL", 0), NULL,
     "Pass requests to an address or upstream group. A path in the URL replaces the part that the location matched."},
    {"proxy_http_version", IN_HTTP_ANY, CONF_ENUM(struct proxy_conf, version, versions), "1.1",
     "The protocol spoken to backends."},
    {"proxy_method", IN_HTTP_ANY, CONF_TEMPLATE(struct proxy_conf, method), NULL, "Replace the request's method."},
    {"proxy_set_body", IN_HTTP_ANY, CONF_TEMPLATE(struct proxy_conf, body), NULL, "Replace the request's body."},
    {0},
};

const struct module http_proxy_module = {
    .name = "http_proxy",
    .directives = directives,
    .variables = variables,
    .conf_size = sizeof(struct proxy_conf),
};
