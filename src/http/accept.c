/* A new HTTP connection, until its protocol is known: the PROXY header, TLS, and HTTP/2's preface. */
#include "event/modules/connection_rate.h"
#include "event/proxy_protocol.h"
#include "event/tls/tls.h"
#include "http/core.h"
#include "http/internal.h"

#include <errno.h>
#include <netinet/tcp.h>

#define TLS_HANDSHAKE_RECORD 0x16

/* It is the connection's and the client's owner for that time. */
struct greeting {
    struct conn *conn;
    struct client *client;
    bool awaits_proxy_header, shakes_hands;
};

static void give_up(struct greeting *greeting)
{
    conn_close(greeting->conn);
    client_detach(greeting->client);
    free(greeting);
}

static void begin_serving(struct greeting *greeting, bool use_http2)
{
    struct conn *conn = greeting->conn;
    struct client *client = greeting->client;

    free(greeting);
    if (WEIR_HAVE_HTTP_V2 && use_http2) {
        timer_mute(&conn->timer);
        h2_serve(conn, client);
    } else {
        h1_serve(conn, client);
    }
    if (client->is_draining && !conn->closed)
        client->notify(client, CLIENT_DRAIN);
}

static bool offers_http2(const struct scope *server, const struct binding *binding)
{
    return WEIR_HAVE_HTTP_V2 && h2_is_enabled(server, binding);
}

static struct str offer_protocols(const struct scope *server, const struct binding *binding)
{
    const struct str all = STR("\2h2\10http/1.1\10http/1.0\10http/0.9");

    return offers_http2(server, binding) ? all : str_drop(all, 3);
}

static size_t read_proxy_header(struct greeting *greeting, struct str data)
{
    const char *problem = NULL;
    ssize_t len = proxy_protocol_parse(data, &greeting->client->proxied, &problem);

    if (len < 0) {
        client_log(greeting->client, LEVEL_ERROR, 0, "reading PROXY protocol", "%s", problem);
        give_up(greeting);
        return data.len;
    }
    greeting->awaits_proxy_header = len == 0;
    return (size_t)len;
}

static size_t on_data(struct conn *conn, struct str data)
{
    const struct str preface = STR("PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n");
    struct greeting *greeting = conn->owner;
    const struct binding *binding = client_binding(greeting->client);
    bool wants_tls = binding && binding->ssl && !conn->layer;

    if (!binding) {
        give_up(greeting);
    } else if (greeting->awaits_proxy_header) {
        return read_proxy_header(greeting, data);
    } else if (WEIR_HAVE_SSL && wants_tls && data.ptr[0] == TLS_HANDSHAKE_RECORD) {
        greeting->shakes_hands = true;
        tls_accept(conn, greeting->client, binding, offer_protocols);
    } else if (wants_tls || !offers_http2(binding->default_server, binding) ||
               !str_starts(preface, str_take(data, preface.len))) {
        begin_serving(greeting, false);
    } else if (data.len >= preface.len) {
        begin_serving(greeting, true);
    }
    return 0;
}

static void on_ready(struct conn *conn)
{
    struct greeting *greeting = conn->owner;

    begin_serving(greeting, WEIR_HAVE_SSL && str_is(tls_client_alpn(greeting->client), "h2"));
}

static void on_end(struct conn *conn, int error)
{
    give_up(conn->owner);
}

static void on_timeout(struct conn *conn)
{
    struct greeting *greeting = conn->owner;

    client_log(greeting->client, LEVEL_INFO, ETIMEDOUT,
               greeting->shakes_hands ? "SSL handshaking" : "waiting for request", "client timed out");
    give_up(greeting);
}

static void on_notice(struct client *client, enum client_notice notice)
{
    struct greeting *greeting = client->owner;

    if (notice == CLIENT_ABORT || !client_binding(client))
        give_up(greeting);
    else
        timer_set(&greeting->conn->timer, HTTP_FIRST_REQUEST_GRACE);
}

static const struct conn_handler greeting_handler = {on_data, on_end, .on_ready = on_ready, .on_timeout = on_timeout};

static void greet(struct conn *conn, struct client *client, const struct binding *binding)
{
    const struct http_core_conf *conf = http_core_conf(binding->default_server);
    struct greeting *greeting = memory_raw(sizeof *greeting);

    *greeting = (struct greeting){conn, client, binding->proxy_protocol};
    conn_set_handler(conn, &greeting_handler, greeting);
    if (!conf->tcp_nodelay)
        setsockopt(conn->fd, IPPROTO_TCP, TCP_NODELAY, &(int){0}, sizeof(int));
    client->notify = on_notice;
    client->owner = greeting;
    client_set_idle(client, true);
    timer_set(&greeting->conn->timer, conf->client_header_timeout);
}

static struct conn_meter *meter_for(const struct binding *binding)
{
    return WEIR_HAVE_CONNECTION_RATE ? connection_rate_meter(binding->default_server) : NULL;
}

static void on_connection(int fd, struct client *client, const struct binding *binding)
{
    greet(conn_open_metered(fd, &greeting_handler, NULL, meter_for(binding)), client, binding);
}

static void adopt(struct conn *conn, struct client *client, const struct binding *binding)
{
    conn_add_meter(conn, meter_for(binding));
    greet(conn, client, binding);
}

struct context *http_open_context(struct cycle *cycle, const struct scope *server, struct client *client)
{
    return &http_request_open(cycle, client, server)->ctx;
}

static void register_service(struct conf *cf)
{
    static const struct service service = {
        .name = "http", .on_connection = on_connection, .adopt = adopt, .open_context = http_open_context};

    listen_register(cf, REALM_HTTP, SOCK_STREAM, &service);
}

void http_allow_connect(struct conf *cf)
{
    struct scope *server = cf->scope;

    while (server->parent && server->level != IN_SERVER)
        server = server->parent;
    ((struct http_conf *)conf_edit(cf, server, http_slot))->allows_connect = true;
}

const struct module http_module = {
    .name = "http",
    .conf_size = sizeof(struct http_conf),
    .begin = register_service,
    .finish = http_build_handlers,
    .always = true,
};
