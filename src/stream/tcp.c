/* A new stream connection until its handler has it: the PROXY header, the checks, TLS and prereading. */
#include "stream/tcp.h"

#include "event/proxy_protocol.h"
#include "event/tls/settings.h"
#include "event/tls/tls.h"
#include "stream/session.h"

#include <errno.h>

static size_t take_nothing(struct conn *conn, struct str data)
{
    return 0;
}

static void on_client_gone(struct conn *conn, int error)
{
    struct stream_session *s = conn->owner;

    log_error(&s->ctx.log, LEVEL_INFO, error, "client closed connection");
    stream_abort(s, 200);
}

static void on_client_silent(struct conn *conn)
{
    struct stream_session *s = conn->owner;

    log_error(&s->ctx.log, LEVEL_INFO, ETIMEDOUT, "client timed out");
    stream_abort(s, WEIR_HAVE_SSL && tls_client_is_early(s->ctx.client) ? 500 : 200);
}

/* Meanwhile the client may be closed to make room for another. */
static void wait_for_client(struct stream_session *s, const struct conn_handler *handler, uint64_t timeout,
                            const char *action)
{
    s->ctx.log.action = action;
    conn_set_handler(s->conn, handler, s);
    timer_set(&s->conn->timer, timeout);
    client_set_idle(s->ctx.client, true);
}

/* A plain end of input is reported again to the handler that takes the connection over. */
static void on_end_while_held(struct conn *conn, int error)
{
    if (error)
        on_client_gone(conn, error);
}

/* Ends the session unless its server accepts the client's certificate, or the lack of one. */
static bool verify_client(struct stream_session *s)
{
    if (WEIR_HAVE_SSL && tls_admit(&s->ctx) != TLS_ADMITTED)
        stream_end(s, 500);
    return !s->ended;
}

static void serve(struct stream_session *s)
{
    static const struct conn_handler held = {take_nothing, on_end_while_held};

    /* Prereading may have chosen another server than the handshake did. */
    if (!verify_client(s))
        return;
    client_set_idle(s->ctx.client, false);

    timer_mute(&s->conn->timer);
    conn_pause(s->conn);
    conn_set_handler(s->conn, &held, s);
    stream_serve(s);
}

/* Returns whether the hooks want to see more. */
static bool look_at(struct stream_session *s, struct str data)
{
    size_t most = stream_core_conf(s->ctx.scope)->preread_buffer_size;
    int result = stream_preread(s, str_take(data, most));

    if (s->ended)
        return false;
    if (result == STEP_TAKEN && data.len < most)
        return true;
    if (result == STEP_TAKEN)
        log_error(&s->ctx.log, LEVEL_ERROR, 0, "preread buffer full");
    if (result == STEP_NEXT)
        serve(s);
    else
        stream_end(s, result == STEP_TAKEN ? 400 : (unsigned)result);
    return false;
}

static size_t on_preread(struct conn *conn, struct str data)
{
    struct stream_session *s = conn->owner;

    s->has_preread = true;
    look_at(s, data);
    return 0;
}

static void preread(struct stream_session *s)
{
    static const struct conn_handler handler = {on_preread, on_client_gone, .on_timeout = on_client_silent};

    if (look_at(s, STR("")))
        wait_for_client(s, &handler, stream_core_conf(s->ctx.scope)->preread_timeout, "prereading client data");
}

static void admit_secure(struct stream_session *s)
{
    if (!WEIR_HAVE_SSL || !stream_choose_server(s, tls_client_server_name(s->ctx.client)))
        return;
    s->ctx.log.action = "SSL handshaking";
    if (verify_client(s))
        preread(s);
}

static void on_handshake_done(struct conn *conn)
{
    admit_secure(conn->owner);
}

/* The TLS layer has logged what it refused. */
static void on_handshake_failed(struct conn *conn, int error)
{
    struct stream_session *s = conn->owner;

    if (error != EPROTO)
        log_error(&s->ctx.log, LEVEL_INFO, error, "peer closed connection in SSL handshake");
    stream_abort(s, 500);
}

static void admit(struct stream_session *s)
{
    static const struct conn_handler handshake = {take_nothing, on_handshake_failed, .on_ready = on_handshake_done,
                                                  .on_timeout = on_client_silent};

    if (!stream_check(s))
        return;
    if (s->binding->ssl && s->conn->layer) {
        admit_secure(s);
    } else if (WEIR_HAVE_SSL && s->binding->ssl) {
        wait_for_client(s, &handshake, ssl_conf(s->ctx.scope)->handshake_timeout, "SSL handshaking");
        tls_accept(s->conn, s->ctx.client, s->binding, NULL);
    } else {
        preread(s);
    }
}

static struct stream_session *open_session(struct conn *conn, struct client *client, const struct binding *binding)
{
    struct stream_session *s = stream_open(client, binding);

    s->conn = conn;
    client->requests++;
    return s;
}

/* A handshake is made in the current cycle, so a session that has waited through a reload starts afresh. */
static void admit_in_current_cycle(struct stream_session *s)
{
    struct conn *conn = s->conn;
    struct client *client = s->ctx.client;
    const struct binding *binding = client_binding(client);

    if (s->ctx.cycle == cycle_current) {
        admit(s);
    } else if (binding) {
        stream_give_up(s);
        admit(open_session(conn, client, binding));
    } else {
        stream_abort(s, 200);
    }
}

static size_t on_proxy_header(struct conn *conn, struct str data)
{
    struct stream_session *s = conn->owner;
    const char *problem = NULL;
    ssize_t len = proxy_protocol_parse(data, &s->ctx.client->proxied, &problem);

    if (len > 0) {
        admit_in_current_cycle(s);
    } else if (len < 0) {
        log_error(&s->ctx.log, LEVEL_ERROR, 0, "%s", problem);
        stream_abort(s, 400);
    }
    return (size_t)MAX(len, 0);
}

static void adopt(struct conn *conn, struct client *client, const struct binding *binding)
{
    static const struct conn_handler header = {on_proxy_header, on_client_gone, .on_timeout = on_client_silent};
    struct stream_session *s = open_session(conn, client, binding);

    if (binding->proxy_protocol)
        wait_for_client(s, &header, stream_core_conf(s->ctx.scope)->proxy_protocol_timeout, "reading PROXY protocol");
    else
        admit(s);
}

static void on_connection(int fd, struct client *client, const struct binding *binding)
{
    static const struct conn_handler none;

    adopt(conn_open(fd, &none, NULL), client, binding);
}

const struct service stream_tcp_service = {
    .name = "stream", .on_connection = on_connection, .adopt = adopt, .open_context = stream_open_context};
