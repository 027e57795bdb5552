/* The directives, variable and service of the http_v3 module. */
#include "http/h3/session.h"
#include "http/internal.h"

enum { MOST_STREAMS = 100000, NARROWEST_WINDOW = 1024, WIDEST_WINDOW = 1 << 30 };

static bool set_buffer_size(struct conf *cf, void *field)
{
    return conf_read_size(cf, cf->args[0], NARROWEST_WINDOW, WIDEST_WINDOW, field);
}

static bool set_window(struct conf *cf, void *field)
{
    struct h3_window *window = field;
    window->connection = 0;
    return conf_read_size(cf, cf->args[0], NARROWEST_WINDOW, WIDEST_WINDOW, &window->stream) &&
           (cf->count == 1 || conf_read_size(cf, cf->args[1], NARROWEST_WINDOW, WIDEST_WINDOW, &window->connection));
}

#define WHERE (IN_HTTP | IN_SERVER)
#define CONF struct h3_conf

static const struct directive directives[] = {
    {"http3", WHERE, CONF_FLAG(CONF, enabled), "on", "Speak HTTP/3 on the server's quic addresses."},
    {"http3_hq", WHERE, CONF_FLAG(CONF, hq), "off", "Also speak HTTP/0.9 there, as QUIC's interoperability tests do."},
    {"http3_max_concurrent_streams", WHERE, CONF_RANGE(CONF, max_streams, 1, MOST_STREAMS), "128",
     "How many requests a client may have in progress on one connection."},
    {"http3_stream_buffer_size", WHERE, CONF_CUSTOM(CONF, stream_buffer_size, set_buffer_size, 1, 1, "size", 0), "64k",
     "How much of a request a client may send before anything reads it."},
    {"http3_window", WHERE, CONF_CUSTOM(CONF, window, set_window, 1, 2, "stream [connection]", 0), NULL,
     "The flow-control windows that a connection starts with; by default http3_stream_buffer_size for each stream."},
    {"http3_max_window", WHERE, CONF_CUSTOM(CONF, max_window, set_window, 1, 2, "stream [connection]", 0), "6m",
     "How wide those windows may grow while bodies are read as fast as they come. The second is twice the first "
     "unless given."},
    {0},
};

static struct str get_http3(struct context *ctx, const struct variable *variable)
{
    if (!ctx->client || !ctx->client->is_datagram)
        return STR("");
    return str_is(tls_client_alpn(ctx->client), "h3") ? STR("h3") : STR("hq");
}

static const struct variable variables[] = {
    {"http3", VAR_HTTP, get_http3, 0, "\"h3\" for HTTP/3, \"hq\" for HTTP/0.9 over QUIC, or empty."},
    {0},
};

static void *open_datagrams(int fd, struct listener *listener)
{
    return quic_listen(fd, listener, &h3_protocol);
}

static void register_service(struct conf *cf)
{
    static const struct service service = {.name = "quic",
                                           .open_datagrams = open_datagrams,
                                           .close_datagrams = quic_stop_listening,
                                           .open_context = http_open_context};
    listen_register(cf, REALM_HTTP, SOCK_DGRAM, &service);
}

const struct module http_v3_module = {
    .name = "http_v3",
    .directives = directives,
    .variables = variables,
    .conf_size = sizeof(struct h3_conf),
    .begin = register_service,
    .loop_end = h3_qpack_thread_end,
};
