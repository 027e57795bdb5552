/* The stream block, its servers, and the settings that every session has. */
#include "core/variable.h"
#include "stream/session.h"
#include "stream/tcp.h"
#include "stream/udp.h"

static bool open_stream(struct conf *cf, void *field)
{
    cf->cycle->realms[REALM_STREAM] = conf_open_block(cf, IN_STREAM);
    return true;
}

static bool open_server(struct conf *cf, void *field)
{
    conf_open_block(cf, IN_STREAM_SERVER);
    return true;
}

void stream_set_handler(struct conf *cf, stream_handler *handler)
{
    struct stream_core_conf *conf = conf_edit(cf, cf->scope, stream_core_slot);

    if (conf->handler)
        conf_warn(cf, "\"%s\" replaces the server's earlier proxy_pass, pass or return", cf->node->name.ptr);
    conf->handler = handler;
}

const char *stream_parse_target(struct endpoint *endpoint, struct str text)
{
    const char *problem = endpoint_parse(endpoint, text);

    return !problem && endpoint->uri.ptr ? "invalid host" : problem;
}

static void begin(struct conf *cf)
{
    listen_register(cf, REALM_STREAM, SOCK_STREAM, &stream_tcp_service);
    listen_register(cf, REALM_STREAM, SOCK_DGRAM, &stream_udp_service);
}

static void finish_scope(struct conf *cf)
{
    if (cf->scope->level == IN_STREAM_SERVER && !stream_core_conf(cf->scope)->handler && !conf_has_failed(cf) &&
        !conf_inherited(cf->scope, "ssl_reject_handshake"))
        conf_warn(cf, "no handler for server: it needs proxy_pass, pass or return");
}

static struct str get_server_name(struct context *ctx, const struct variable *variable)
{
    return server_conf(ctx->server)->name;
}

static const struct variable variables[] = {
    {"server_name", VAR_STREAM, get_server_name, 0, "The server's first name."},
    {0},
};

#define CORE struct stream_core_conf

static const struct directive directives[] = {
    {"stream", IN_MAIN, CONF_ACTION(open_stream, 0, 0, "", CONF_BLOCK), NULL,
     "Holds the TCP and UDP servers and their settings."},
    {"server", IN_STREAM, CONF_ACTION(open_server, 0, 0, "", CONF_BLOCK | CONF_REPEAT), NULL,
     "A TCP or UDP server, chosen by its address and then by the name in a TLS hello."},
    {"preread_buffer_size", IN_STREAM_ANY, CONF_SIZE(CORE, preread_buffer_size), "16k",
     "The most of a client's first bytes that prereading may need."},
    {"preread_timeout", IN_STREAM_ANY, CONF_MSEC(CORE, preread_timeout), "30s", "How long those bytes may take."},
    {"proxy_protocol_timeout", IN_STREAM_ANY, CONF_MSEC(CORE, proxy_protocol_timeout), "30s",
     "How long a client's PROXY protocol header may take."},
    {"tcp_nodelay", IN_STREAM_ANY, CONF_FLAG(CORE, tcp_nodelay), "on",
     "Send small packets to clients and backends without delay."},
    {0},
};

const struct module stream_core_module = {
    .name = "stream_core",
    .directives = directives,
    .variables = variables,
    .conf_size = sizeof(struct stream_core_conf),
    .begin = begin,
    .finish_scope = finish_scope,
    .finish = stream_list_handlers,
};
