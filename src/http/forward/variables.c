/* The variables of nghttpx's access log that nginx has no name for. */
#include "core/variable.h"
#include "http/target.h"
#include "upstream/upstream.h"

static struct str get_target(struct context *ctx, const struct variable *variable)
{
    const struct http_request *r = http_request_of(ctx->main);
    struct str target = r->in.method == METHOD_CONNECT ? r->in.authority : r->in.target;

    return variable->arg ? str_cut(&target, '?') : target;
}

static struct str get_alpn(struct context *ctx, const struct variable *variable)
{
    return http_protocol_id(http_request_of(ctx->main));
}

static struct str get_server(struct context *ctx, const struct variable *variable)
{
    return ctx->last_try ? ctx->last_try->server : STR_NULL;
}

static struct str get_port(struct context *ctx, const struct variable *variable)
{
    struct addr addr;

    if (!ctx->last_try || !ctx->last_try->server.ptr || !addr_parse(&addr, ctx->last_try->name))
        return STR_NULL;
    return pool_number(ctx->pool, addr_port(&addr));
}

#define FLAGS (VAR_HTTP | VAR_CHANGEABLE)

static const struct variable variables[] = {
    {"request_target", FLAGS, get_target, false,
     "The path and query that the client sent, or the target of a CONNECT."},
    {"request_target_path", FLAGS, get_target, true, "The same without the query."},
    {"request_alpn", FLAGS, get_alpn, 0, "The request's protocol as ALPN names it: http/1.1, h2, h2c or h3."},
    {"upstream_last_server", FLAGS, get_server, 0, "The last peer tried, as the configuration names it."},
    {"upstream_last_port", FLAGS, get_port, 0, "The port of the last peer tried."},
    {0},
};

const struct module http_nghttpx_variables_module = {
    .name = "http_nghttpx_variables",
    .variables = variables,
};
