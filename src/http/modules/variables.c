/* The variables that describe an HTTP request and its response. */
#include "event/listen.h"
#include "http/core.h"
#include "http/credentials.h"
#include "http/h1/server.h"
#include "http/uri.h"

#include <netinet/tcp.h>

static struct http_request *main_request(struct context *ctx)
{
    return http_request_of(ctx->main);
}

static struct str get_request(struct context *ctx, const struct variable *variable)
{
    return http_request_line(main_request(ctx));
}

static struct str get_method(struct context *ctx, const struct variable *variable)
{
    return main_request(ctx)->in.method_name;
}

static struct str get_request_uri(struct context *ctx, const struct variable *variable)
{
    return main_request(ctx)->in.target;
}

static struct str get_protocol(struct context *ctx, const struct variable *variable)
{
    enum http_version version = main_request(ctx)->in.version;
    return version >= HTTP_10 ? http_version_name(version) : STR_NULL;
}

static struct str get_uri(struct context *ctx, const struct variable *variable)
{
    struct str uri = http_request_of(ctx)->uri;
    return uri.ptr ? uri : STR("");
}

static struct str get_args(struct context *ctx, const struct variable *variable)
{
    return http_request_of(ctx)->args;
}

static void set_args(struct context *ctx, const struct variable *variable, struct str value)
{
    struct http_request *r = http_request_of(ctx);
    r->args = value;
    r->uri_is_original = false;
}

static struct str get_is_args(struct context *ctx, const struct variable *variable)
{
    return http_request_of(ctx)->args.len ? STR("?") : STR("");
}

static struct str get_argument(struct context *ctx, const struct variable *variable)
{
    return variable->suffix.len ? uri_argument(http_request_of(ctx)->args, variable->suffix) : STR_NULL;
}

static struct str get_scheme(struct context *ctx, const struct variable *variable)
{
    return http_is_secure(http_request_of(ctx)) ? STR("https") : STR("http");
}

static struct str get_https(struct context *ctx, const struct variable *variable)
{
    return http_is_secure(http_request_of(ctx)) ? STR("on") : STR("");
}

static struct str get_server_name(struct context *ctx, const struct variable *variable)
{
    return server_conf(ctx->server)->name;
}

static struct str get_host(struct context *ctx, const struct variable *variable)
{
    struct str host = http_request_of(ctx)->host;
    return host.len ? host : get_server_name(ctx, variable);
}

static struct str get_port(struct context *ctx, const struct variable *variable)
{
    struct str port = main_request(ctx)->port;
    return port.len ? port : STR("");
}

static struct str get_is_port(struct context *ctx, const struct variable *variable)
{
    return main_request(ctx)->port.len ? STR(":") : STR("");
}

static struct str get_request_field(struct context *ctx, const struct variable *variable)
{
    const struct request_head *in = &http_request_of(ctx)->in;
    struct str value = fields_joined_named(&in->fields, ctx->pool, variable->suffix);
    return !value.ptr && str_is(variable->suffix, "host") ? in->authority : value;
}

static struct str get_cookie(struct context *ctx, const struct variable *variable)
{
    return fields_cookie(&http_request_of(ctx)->in.fields, FIELD_COOKIE, variable->suffix);
}

static struct str get_known_field(struct context *ctx, const struct variable *variable)
{
    return fields_joined(&http_request_of(ctx)->in.fields, ctx->pool, (enum field_id)variable->arg);
}

static struct str get_content_length(struct context *ctx, const struct variable *variable)
{
    const struct http_request *r = main_request(ctx);
    if (r->in.content_length != LENGTH_UNKNOWN)
        return pool_number(ctx->pool, (uint64_t)r->in.content_length);
    return r->in.has_body && r->body->is_whole ? pool_number(ctx->pool, r->body->whole.len) : STR_NULL;
}

static struct str get_remote_user(struct context *ctx, const struct variable *variable)
{
    const struct http_request *r = http_request_of(ctx);
    enum field_id id = http_credentials_field(r);
    struct credentials credentials;
    return http_basic_credentials(r, id, &credentials) ? credentials.user : STR_NULL;
}

static struct str get_body(struct context *ctx, const struct variable *variable)
{
    const struct http_body *body = http_request_of(ctx)->body;
    if (!body->is_whole || !body->whole.len)
        return STR_NULL;
    CHAIN_FOR(span, &body->whole) {
        if (!span->ptr)
            return STR_NULL;
    }
    return chain_flatten(&body->whole, ctx->pool);
}

static struct str get_body_file(struct context *ctx, const struct variable *variable)
{
    return http_request_of(ctx)->body->file_name;
}

static struct str get_completion(struct context *ctx, const struct variable *variable)
{
    return main_request(ctx)->completed ? STR("OK") : STR("");
}

static struct str get_id(struct context *ctx, const struct variable *variable)
{
    return http_request_id(main_request(ctx));
}

static struct str get_pipe(struct context *ctx, const struct variable *variable)
{
    return main_request(ctx)->pipelined ? STR("p") : STR(".");
}

static struct str get_body_bytes_sent(struct context *ctx, const struct variable *variable)
{
    const struct http_request *r = main_request(ctx);
    return pool_number(ctx->pool, r->ctx.bytes_sent - MIN(r->head_bytes_sent, r->ctx.bytes_sent));
}

/* Framing is not among the response's fields, so it is asked of whoever does it. */
static struct str get_framing_field(const struct http_request *r, struct str name)
{
    if (str_is(name, "content_length"))
        return r->out.status && r->out.content_length != LENGTH_UNKNOWN
                   ? pool_number(r->ctx.pool, (uint64_t)r->out.content_length)
                   : STR_NULL;
    if (str_is(name, "connection"))
        return h1_sent_field(r, FIELD_CONNECTION);
    if (str_is(name, "keep_alive"))
        return h1_sent_field(r, FIELD_KEEP_ALIVE);
    if (str_is(name, "transfer_encoding"))
        return h1_sent_field(r, FIELD_TRANSFER_ENCODING);
    return STR_NULL;
}

static struct str get_response_field(struct context *ctx, const struct variable *variable)
{
    const struct http_request *r = http_request_of(ctx);
    struct str value = fields_joined_named(&r->out.fields, ctx->pool, variable->suffix);
    return value.ptr ? value : get_framing_field(r, variable->suffix);
}

static struct str get_trailer(struct context *ctx, const struct variable *variable)
{
    return fields_joined_named(&http_request_of(ctx)->trailers, ctx->pool, variable->suffix);
}

static struct str get_limit_rate(struct context *ctx, const struct variable *variable)
{
    return pool_number(ctx->pool, http_request_of(ctx)->limit_rate);
}

static void set_limit_rate(struct context *ctx, const struct variable *variable, struct str value)
{
    struct http_request *r = http_request_of(ctx);
    int64_t rate = conf_parse_size(value);
    if (rate < 0) {
        log_error(&ctx->log, LEVEL_ERROR, 0, "invalid $limit_rate \"%.*s\"", STR_ARG(value));
        return;
    }
    r->limit_rate = (size_t)rate;
    r->limit_rate_set = true;
}

/* `arg` is the offset of a 32-bit member of struct tcp_info. */
static struct str get_tcp_info(struct context *ctx, const struct variable *variable)
{
    struct tcp_info info;
    socklen_t len = sizeof(info);
    if (getsockopt(ctx->client->fd, IPPROTO_TCP, TCP_INFO, &info, &len) != 0)
        return STR_NULL;
    uint32_t value;
    memcpy(&value, (const char *)&info + variable->arg, sizeof(value));
    return pool_number(ctx->pool, value);
}

#define TCP_INFO_OF(member) get_tcp_info, offsetof(struct tcp_info, member)

static const struct variable variables[] = {
    {"request", VAR_HTTP, get_request, 0, "The request line."},
    {"request_method", VAR_HTTP, get_method, 0, "The request's method."},
    {"request_uri", VAR_HTTP, get_request_uri, 0, "The path and query as the client sent them."},
    {"server_protocol", VAR_HTTP, get_protocol, 0, "The request's protocol, such as HTTP/1.1."},
    {"uri", VAR_HTTP, get_uri, 0, "The present path: decoded, normalised and perhaps rewritten."},
    {"document_uri", VAR_HTTP, get_uri, 0, "The same as $uri."},
    {"args", VAR_HTTP | VAR_CHANGEABLE, get_args, 0, "The query. It may be set.", set_args},
    {"query_string", VAR_HTTP, get_args, 0, "The same as $args."},
    {"is_args", VAR_HTTP, get_is_args, 0, "\"?\" if there is a query."},
    {"arg_", VAR_HTTP | VAR_PREFIX, get_argument, 0, "A query argument, not decoded."},
    {"scheme", VAR_HTTP, get_scheme, 0, "http or https."},
    {"https", VAR_HTTP, get_https, 0, "\"on\" over TLS."},
    {"host", VAR_HTTP, get_host, 0, "The host name that the request gives, or else the server's name."},
    {"server_name", VAR_HTTP, get_server_name, 0, "The server's first name."},
    {"request_port", VAR_HTTP, get_port, 0, "The port that the request gives with its host."},
    {"is_request_port", VAR_HTTP, get_is_port, 0, "\":\" if there is a $request_port."},
    {"http_", VAR_HTTP | VAR_PREFIX, get_request_field, 0, "A request field. $http_host falls back to the authority."},
    {"http_user_agent", VAR_HTTP | VAR_CHANGEABLE, get_known_field, FIELD_USER_AGENT, "User-Agent, never User_Agent."},
    {"http_x_forwarded_for", VAR_HTTP | VAR_CHANGEABLE, get_known_field, FIELD_X_FORWARDED_FOR,
     "X-Forwarded-For, never X_Forwarded_For."},
    {"cookie_", VAR_HTTP | VAR_PREFIX, get_cookie, 0, "A request cookie."},
    {"content_type", VAR_HTTP, get_known_field, FIELD_CONTENT_TYPE, "The request's Content-Type."},
    {"content_length", VAR_HTTP, get_content_length, 0, "The length of the request body, once that is known."},
    {"remote_user", VAR_HTTP, get_remote_user, 0, "The user name in Basic credentials, checked or not."},
    {"request_body", VAR_HTTP, get_body, 0, "The request body, if it has been read into memory."},
    {"request_body_file", VAR_HTTP, get_body_file, 0, "The file that holds the request body."},
    {"request_completion", VAR_HTTP, get_completion, 0, "\"OK\" if the whole response was sent."},
    {"request_id", VAR_HTTP, get_id, 0, "16 random bytes in hexadecimal."},
    {"pipe", VAR_HTTP, get_pipe, 0, "\"p\" if the request was pipelined, else \".\"."},
    {"body_bytes_sent", VAR_HTTP, get_body_bytes_sent, 0, "Bytes sent to the client, without the head."},
    {"sent_http_", VAR_HTTP | VAR_PREFIX, get_response_field, 0, "A response field."},
    {"sent_trailer_", VAR_HTTP | VAR_PREFIX, get_trailer, 0, "A response trailer."},
    {"limit_rate", VAR_HTTP | VAR_CHANGEABLE, get_limit_rate, 0, "Set it to override limit_rate.", set_limit_rate},
    {"tcpinfo_rtt", VAR_HTTP, TCP_INFO_OF(tcpi_rtt), "The client's round-trip time, in microseconds."},
    {"tcpinfo_rttvar", VAR_HTTP, TCP_INFO_OF(tcpi_rttvar), "The variation of that time."},
    {"tcpinfo_snd_cwnd", VAR_HTTP, TCP_INFO_OF(tcpi_snd_cwnd), "The congestion window, in segments."},
    {"tcpinfo_rcv_space", VAR_HTTP, TCP_INFO_OF(tcpi_rcv_space), "The receive window, in bytes."},
    {0},
};

const struct module http_variables_module = {
    .name = "http_variables",
    .variables = variables,
};
