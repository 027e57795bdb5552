/* The variables that HTTP requests and stream sessions have in common. */
#include "core/date.h"
#include "core/variable.h"
#include "core/version.h"
#include "os/clock.h"

#include <unistd.h>

/* The release whose behaviour weir follows. */
#define NGINX_VERSION "1.31.5"

enum side { SIDE_REMOTE, SIDE_LOCAL };

static const struct addr *address_of(struct context *ctx, const struct variable *variable)
{
    return variable->arg == SIDE_LOCAL ? client_local(ctx->client) : ctx->remote;
}

static struct str get_address(struct context *ctx, const struct variable *variable)
{
    return addr_str(ctx->pool, address_of(ctx, variable), false);
}

static struct str get_port(struct context *ctx, const struct variable *variable)
{
    uint16_t port = addr_port(address_of(ctx, variable));
    return port ? pool_number(ctx->pool, port) : STR("");
}

static struct str get_binary_address(struct context *ctx, const struct variable *variable)
{
    return ctx->remote->any.sa_family == AF_UNIX ? get_address(ctx, variable) : addr_bytes(ctx->remote);
}

static struct str get_connection(struct context *ctx, const struct variable *variable)
{
    return pool_number(ctx->pool, ctx->client->number);
}

static struct str get_connection_requests(struct context *ctx, const struct variable *variable)
{
    return pool_number(ctx->pool, ctx->client->requests);
}

static struct str get_bytes_sent(struct context *ctx, const struct variable *variable)
{
    return pool_number(ctx->pool, ctx->main->bytes_sent);
}

static struct str get_bytes_received(struct context *ctx, const struct variable *variable)
{
    return pool_number(ctx->pool, ctx->main->bytes_received);
}

static struct str get_status(struct context *ctx, const struct variable *variable)
{
    return ctx->status >= 100 ? pool_number(ctx->pool, ctx->status) : pool_printf(ctx->pool, "%03u", ctx->status);
}

static struct str get_protocol(struct context *ctx, const struct variable *variable)
{
    return ctx->client->is_datagram ? STR("UDP") : STR("TCP");
}

static struct str seconds(struct context *ctx, uint64_t ms)
{
    char buffer[32];
    struct text text = TEXT_ON(buffer, NULL);
    text_seconds(&text, ms);
    return pool_str(ctx->pool, text_str(&text));
}

static struct str get_duration(struct context *ctx, const struct variable *variable)
{
    return seconds(ctx, clock_now() - ctx->started);
}

static struct str get_connection_time(struct context *ctx, const struct variable *variable)
{
    return seconds(ctx, clock_now() - ctx->client->started);
}

static struct str get_msec(struct context *ctx, const struct variable *variable)
{
    return seconds(ctx, clock_wall_ms());
}

static struct str get_date(struct context *ctx, const struct variable *variable)
{
    return pool_str(ctx->pool, date_now((enum date_format)variable->arg));
}

static struct str get_precise_date(struct context *ctx, const struct variable *variable)
{
    struct text text = TEXT_IN(ctx->pool);
    text_precise_now(&text);
    return text_str(&text);
}

static struct str get_hostname(struct context *ctx, const struct variable *variable)
{
    return ctx->cycle->hostname;
}

static struct str get_pid(struct context *ctx, const struct variable *variable)
{
    return pool_number(ctx->pool, (uint64_t)getpid());
}

static struct str get_constant(struct context *ctx, const struct variable *variable)
{
    return str_c(variable->data);
}

static const struct variable variables[] = {
    {"remote_addr", VAR_BOTH, get_address, SIDE_REMOTE, "The client's address."},
    {"remote_port", VAR_BOTH, get_port, SIDE_REMOTE, "The client's port."},
    {"binary_remote_addr", VAR_BOTH, get_binary_address, SIDE_REMOTE, "The client's address as 4 or 16 bytes."},
    {"server_addr", VAR_BOTH, get_address, SIDE_LOCAL, "The address that the client connected to."},
    {"server_port", VAR_BOTH, get_port, SIDE_LOCAL, "The port that the client connected to."},
    {"connection", VAR_BOTH, get_connection, 0, "The connection's serial number."},
    {"connection_requests", VAR_HTTP, get_connection_requests, 0, "How many requests the connection has begun."},
    {"connection_time", VAR_HTTP, get_connection_time, 0, "Seconds since the connection was accepted."},
    {"bytes_sent", VAR_BOTH, get_bytes_sent, 0, "Bytes sent to the client."},
    {"bytes_received", VAR_STREAM, get_bytes_received, 0, "Bytes received from the client."},
    {"request_length", VAR_HTTP, get_bytes_received, 0, "Bytes of the request, head and body."},
    {"status", VAR_BOTH, get_status, 0, "The status of the response or session."},
    {"protocol", VAR_STREAM, get_protocol, 0, "TCP or UDP."},
    {"request_time", VAR_HTTP, get_duration, 0, "Seconds since the request's first byte."},
    {"session_time", VAR_STREAM, get_duration, 0, "Seconds since the session began."},
    {"msec", VAR_BOTH, get_msec, 0, "Seconds since 1970, to the millisecond."},
    {"time_local", VAR_BOTH, get_date, DATE_ACCESS, "The local time in the Common Log Format."},
    {"time_iso8601", VAR_BOTH, get_date, DATE_ISO8601, "The local time in ISO 8601 form."},
    {"time_iso8601_ms", VAR_BOTH, get_precise_date, 0, "The local time in ISO 8601 form, to the millisecond."},
    {"hostname", VAR_BOTH, get_hostname, 0, "This machine's name."},
    {"pid", VAR_BOTH, get_pid, 0, "The worker's process ID."},
    {"nginx_version", VAR_BOTH, get_constant, 0, "The nginx release that weir follows.", .data = NGINX_VERSION},
    {"weir_version", VAR_BOTH, get_constant, 0, "weir's version.", .data = WEIR_VERSION},
    {0},
};

const struct module variables_module = {
    .name = "variables",
    .variables = variables,
};
