/* Tells of the request that a backend would get, without choosing a peer or connecting. */
#include "config.h"
#include "http/explain/steps.h"
#include "http/h1/client.h"
#include "http/routes/pass.h"
#include "upstream/group.h"

static void tell_servers(const struct http_request *r, const upstream_server_array *servers)
{
    ARRAY_FOR(server, servers) {
        struct text line = TEXT_IN(r->ctx.pool);
        str_array parameters = server_parameters(server, r->ctx.pool);
        ARRAY_FOR(parameter, &parameters) {
            if (!str_is(*parameter, "resolve"))
                text_printf(&line, " %.*s", STR_ARG(*parameter));
        }
        explain_say(r, "", NULL, "server %.*s%s", STR_ARG(server->name), text_str(&line).ptr);
    }
}

static void tell_http1_head(struct fetch *f, const struct keepalive *keepalive)
{
    struct context *ctx = &f->r->ctx;
    struct exchange exchange = {.fetch = f,
                                .ctx = ctx,
                                .request = &f->request,
                                .keepalive = keepalive,
                                .codec_state = pool_alloc(ctx->pool, h1_codec.state_size)};
    struct chain head = {0};
    h1_codec.encode_head(&exchange, &head);
    struct str rest = chain_flatten(&head, ctx->pool);
    chain_clear(&head);
    for (const char *heading = "sends"; rest.len > strlen("\r\n"); heading = "") {
        struct str line = str_cut(&rest, '\n');
        explain_say(f->r, heading, NULL, "%.*s", STR_ARG(str_take(line, line.len - 1)));
    }
}

static void tell_request(struct fetch *f, const struct keepalive *keepalive)
{
    const struct request_head *request = &f->request;
    if (f->protocol != &serial_protocol) {
        struct str host = fields_get(&request->fields, FIELD_HOST);
        explain_say(f->r, "sends", NULL, "%.*s %.*s HTTP/2.0", STR_ARG(request->method_name), STR_ARG(request->target));
        explain_say(f->r, "", NULL, ":authority: %.*s", STR_ARG(host.ptr ? host : request->authority));
        fields_remove(&f->request.fields, FIELD_HOST);
        explain_fields(f->r, &request->fields, ": ");
    } else if (f->gateway->codec == &h1_codec) {
        tell_http1_head(f, keepalive);
    } else if (request->fields.count) {
        explain_say(f->r, "sends", NULL, "these parameters");
        explain_fields(f->r, &request->fields, "=");
    } else if (request->target.len) {
        explain_say(f->r, "sends", NULL, "%.*s", STR_ARG(request->target));
    }
}

static unsigned prepare(struct fetch *f)
{
    f->streams_body = f->r->in.content_length > 0 && f->conf->pass_request_body;
    unsigned status = fetch_prepare_request(f);
    chain_clear(&f->body);
    return status;
}

unsigned explain_route(struct http_request *r)
{
#if WEIR_HAVE_HTTP_ROUTE_PASS
    const struct route *route = route_pass_preview(r);
    if (!route)
        return 0;
    explain_say(r, "route", NULL, "%s is the best pattern", route->pattern.ptr);
    unsigned status = route_pass_admit(r, route);
    if (status)
        return status;
    if (route->script)
        explain_say(r, "skipped", NULL, "the route's mruby script");
    if (route->options.does_not_forward) {
        explain_say(r, "backend", NULL, "none, since the route has dnf");
        return 0;
    }
    tell_servers(r, &route->servers);
    struct fetch *f = route_pass_fetch(r, route);
    status = prepare(f);
    if (!status)
        tell_request(f, route_pass_keepalive(r));
    return status;
#else
    return 0;
#endif
}

unsigned explain_backend(struct http_request *r, const struct gateway *gateway, const struct pass *pass)
{
    struct fetch *f = fetch_create(r, gateway, pass);
    unsigned status = f ? prepare(f) : 500;
    if (status)
        return status;

    const struct endpoint *endpoint = &f->pass.endpoint;
    const struct upstream *group =
        f->pass.group ? f->pass.group : upstream_find(r->ctx.cycle, REALM_HTTP, endpoint, f->pass.default_port);
    f->request.scheme = f->pass.tls ? STR("https") : STR("http");
    bool has_path = gateway->kind <= BACKEND_GRPC;
    group = group && group->scope ? group : NULL;
    explain_say(r, "backend", NULL, "%s://%.*s%s%.*s", fetch_scheme(gateway->kind, f->pass.tls),
                STR_ARG(endpoint->authority), has_path && endpoint->addr.any.sa_family == AF_UNIX ? ":" : "",
                STR_ARG(has_path ? f->request.target : STR_NULL));
    if (group) {
        explain_say(r, "upstream", group->scope->node, "%.*s", STR_ARG(group->name));
        tell_servers(r, &group->plan->servers);
    }
    tell_request(f, group ? &group->keepalive : &f->conf->keepalive);
    return 0;
}
