/* Serves a client's HTTP/2 connection: admits streams, keeps its timeouts, and closes it. */
#include "http/h2/server.h"

#include "event/tls/tls.h"

#include <errno.h>

enum { BLOCK_SLACK = 1024 };

#define ACTION "processing HTTP/2 connection"

bool h2_is_enabled(const struct scope *server, const struct binding *binding)
{
    return binding->http2 || http_v2_conf(server)->enabled;
}

/* The server that the TLS handshake named, or the default one. */
static const struct scope *server_of_connection(const struct client *client, const struct binding *binding)
{
    return WEIR_HAVE_SSL && client->secure ? tls_client_server(client, binding) : binding->default_server;
}

static void adopt_settings(struct h2_server *server, const struct scope *scope)
{
    const struct http_core_conf *core = http_core_conf(scope);
    const struct conf_buffers *buffers = &core->large_client_header_buffers;
    server->session.limits =
        (struct h2_block_limits){(size_t)buffers->count * buffers->size + BLOCK_SLACK, buffers->size};
    server->session.conn->send_timeout = core->send_timeout;
    server->header_timeout = core->client_header_timeout;
    server->idle_timeout = core->keepalive_timeout.idle;
    server->linger = (struct conn_linger){core->lingering_close == LINGERING_OFF ? 0 : core->lingering_time,
                                          core->lingering_timeout};
    server->trace = http_v2_conf(scope)->trace;
}

static void leave(struct h2_server *server)
{
    if (server->leaving)
        return;
    server->leaving = true;
    h2_session_goaway(&server->session, server->last_id);
}

bool h2_server_refresh(struct h2_server *server)
{
    if (UNLIKELY(server->generation != cycle_current->generation)) {
        server->generation = cycle_current->generation;
        server->trace = (struct h2_trace){0};
        server->binding = client_binding(server->client);
        const struct scope *scope = server->binding ? server_of_connection(server->client, server->binding) : NULL;
        if (scope && h2_is_enabled(scope, server->binding)) {
            adopt_settings(server, scope);
        } else {
            server->binding = NULL;
            leave(server);
        }
    }
    return server->binding != NULL;
}

void h2_server_count(struct h2_server *server, const struct http_request *r)
{
    if (pseudo_is_last_request(r))
        leave(server);
}

void h2_server_charge_reset(struct h2_server *server)
{
    if (!budget_spend(&server->resets))
        h2_session_fail(&server->session, NGHTTP2_ENHANCE_YOUR_CALM, "reset too many streams: http2 flood detected");
}

static void close_connection(struct h2_server *server, bool gracefully)
{
    struct h2_session *session = &server->session;
    struct h2_stream *stream;
    while ((stream = LIST_FIRST_ITEM(&session->streams, struct h2_stream, link)))
        h2_request_close(h2_request_of(stream));
    if (!session->conn)
        return;
    timer_stop(&session->conn->timer);
    if (gracefully)
        conn_finish(session->conn, server->linger);
    else
        conn_close(session->conn);
    h2_session_close(session);
    client_detach(server->client);
}

/* A new stream must have a higher id than any before it. */
static void before_block(struct h2_session *session, int32_t id)
{
    struct h2_server *server = h2_server_of(session);
    if (server->wait == WAIT_BLOCK)
        server->wait = WAIT_NOTHING;
    if (id <= server->last_id && id > server->last_reset_id && !h2_stream_find(session, id))
        h2_session_fail(session, NGHTTP2_PROTOCOL_ERROR,
                        "sent HEADERS frame with incorrect identifier %d, the last was %d", id, server->last_id);
}

static uint32_t reason_to_refuse(struct h2_server *server, const nghttp2_frame *frame, bool is_late)
{
    if (!h2_server_refresh(server) || server->leaving)
        return NGHTTP2_REFUSED_STREAM;
    if (is_late)
        return NGHTTP2_PROTOCOL_ERROR;
    if (!server->session.acknowledged && !(frame->hd.flags & NGHTTP2_FLAG_END_STREAM) && !server->windows_are_fixed &&
        server->stream_window < NGHTTP2_INITIAL_WINDOW_SIZE) {
        client_log(server->client, LEVEL_INFO, 0, ACTION,
                   "client sent stream with data before settings were acknowledged");
        return NGHTTP2_REFUSED_STREAM;
    }
    return NGHTTP2_NO_ERROR;
}

static struct h2_stream *on_block(struct h2_session *session, struct h2_stream *stream, const nghttp2_frame *frame)
{
    struct h2_server *server = h2_server_of(session);
    bool is_late = server->block_is_late;
    server->block_is_late = false;
    if (frame->headers.cat != NGHTTP2_HCAT_REQUEST)
        return stream;

    uint32_t refusal = reason_to_refuse(server, frame, is_late);
    server->last_id = frame->hd.stream_id;
    if (refusal) {
        server->last_reset_id = server->last_id;

        nghttp2_submit_rst_stream(session->lib, NGHTTP2_FLAG_NONE, frame->hd.stream_id, refusal);
        if (!server->leaving)
            h2_server_charge_reset(server);
        return NULL;
    }
    if (server->client->is_idle)
        client_set_idle(server->client, false);
    server->wait = WAIT_NOTHING;
    return &h2_request_open(server, frame->hd.stream_id)->stream;
}

static bool traces_frames(struct h2_server *server)
{
    return server->trace.what & TRACE_FRAMES && h2_server_refresh(server) && server->trace.what & TRACE_FRAMES;
}

static void on_received(struct h2_session *session, struct h2_stream *stream, const nghttp2_frame *frame)
{
    if (traces_frames(h2_server_of(session)))
        h2_trace_frame(h2_server_of(session), frame, false);
    if (stream)
        h2_request_on_received(h2_request_of(stream), frame);
}

static void on_sent(struct h2_session *session, struct h2_stream *stream, const nghttp2_frame *frame)
{
    struct h2_server *server = h2_server_of(session);
    if (traces_frames(server))
        h2_trace_frame(server, frame, true);
    if (frame->hd.type == NGHTTP2_RST_STREAM)
        server->last_reset_id = MAX(server->last_reset_id, frame->hd.stream_id);
    else if (frame->hd.type == NGHTTP2_PUSH_PROMISE)
        h2_push_keep(server, &frame->push_promise);
    else if (stream && frame->hd.type <= NGHTTP2_HEADERS)
        h2_request_on_sent(h2_request_of(stream), frame);
}

static void on_unsent(struct h2_session *session, const nghttp2_frame *frame)
{
    if (frame->hd.type == NGHTTP2_PUSH_PROMISE)
        h2_server_of(session)->pushes--;
}

static void on_invalid(struct h2_session *session, int32_t id)
{
    struct h2_server *server = h2_server_of(session);
    server->last_reset_id = MAX(server->last_reset_id, id);
    if (!h2_stream_find(session, id)) /* a request is charged when it closes */
        h2_server_charge_reset(server);
}

static void wait_for(struct h2_server *server, enum h2_wait wait, uint64_t ms)
{
    if (server->wait != wait)
        timer_set(&server->session.conn->timer, ms);
    server->wait = wait;
}

/* An idle client may be closed at any time, so its last response must have left. */
static void note_idleness(struct h2_server *server)
{
    if (server->wait == WAIT_IDLE && !server->client->is_idle && !conn_backlog(server->session.conn))
        client_set_idle(server->client, true);
}

static void after_frames(struct h2_session *session)
{
    struct h2_server *server = h2_server_of(session);
    LIST_FOR(request, &server->stalled, struct h2_request, stalled)
        h2_request_watch_window(request);
    server->sent_data = false;
    if (server->autotunes)
        h2_autotune(server);

    if (session->block_pending && !server->block_is_late) {
        wait_for(server, WAIT_BLOCK, server->header_timeout);
    } else if (!session->stream_count) {
        bool has_begun = server->client->requests || server->block_is_late;
        wait_for(server, WAIT_IDLE, has_begun ? server->idle_timeout : server->header_timeout);
        note_idleness(server);
    } else {
        server->wait = WAIT_NOTHING;
        timer_mute(&session->conn->timer);
    }
}

static void on_over(struct h2_session *session)
{
    struct h2_server *server = h2_server_of(session);
    if (h2_session_has_failed(session))
        client_log(server->client, LEVEL_INFO, 0, ACTION, "client %s", session->fault);
    close_connection(server, true);
}

static void on_settings_timeout(struct h2_session *session)
{
    h2_session_fail(session, NGHTTP2_SETTINGS_TIMEOUT, "did not acknowledge settings in time");
}

static void destroy(struct h2_session *session)
{
    free(h2_server_of(session));
}

static const struct h2_role role = {
    .is_server = true,
    .before_block = before_block,
    .on_block = on_block,
    .on_field = h2_request_on_field,
    .on_bytes = h2_request_on_bytes,
    .on_received = on_received,
    .on_sent = on_sent,
    .on_unsent = on_unsent,
    .on_invalid = on_invalid,
    .on_closed = h2_request_on_closed,
    .on_news = h2_request_on_news,
    .after_frames = after_frames,
    .on_over = on_over,
    .on_settings_timeout = on_settings_timeout,
    .destroy = destroy,
};

static size_t on_data(struct conn *conn, struct str data)
{
    struct h2_server *server = conn->owner;
    h2_server_refresh(server);
    return h2_session_receive(&server->session, data);
}

static void on_end(struct conn *conn, int error)
{
    struct h2_server *server = conn->owner;
    if (error == ETIME)
        client_log(server->client, LEVEL_INFO, ETIMEDOUT, ACTION, "client timed out");
    else if (error == EPROTO && conn_failure(conn))
        client_log(server->client, LEVEL_INFO, 0, ACTION, "%s", conn_failure(conn));
    else if (server->session.stream_count)
        client_log(server->client, LEVEL_INFO, error, ACTION, "client prematurely closed connection");
    if (!error)
        h2_output_produce(&server->session);
    server->linger.total = 0;
    close_connection(server, !error);
}

static void on_drain(struct conn *conn)
{
    struct h2_server *server = conn->owner;
    h2_session_drained(&server->session);
    note_idleness(server);
}

static void on_timeout(struct conn *conn)
{
    struct h2_server *server = conn->owner;
    if (server->wait == WAIT_BLOCK) {
        client_log(server->client, LEVEL_INFO, ETIMEDOUT, ACTION, "client timed out");
        server->block_is_late = true;
        h2_session_wake(&server->session);
    } else if (server->leaving) {
        close_connection(server, false);
    } else {
        leave(server);
    }
    server->wait = WAIT_NOTHING;
}

static const struct conn_handler handler = {
    .on_data = on_data,
    .on_end = on_end,
    .on_drain = on_drain,
    .on_timeout = on_timeout,
};

static void on_notice(struct client *client, enum client_notice notice)
{
    if (notice == CLIENT_DRAIN)
        leave(client->owner);
    else
        close_connection(client->owner, false);
}

struct h2_server *h2_server_open(struct conn *conn, struct client *client)
{
    const struct binding *binding = client_binding(client);
    if (!binding) {
        conn_close(conn);
        client_detach(client);
        return NULL;
    }
    const struct scope *scope = server_of_connection(client, binding);
    const struct h2_conf *conf = http_v2_conf(scope);

    struct h2_server *server = NEW(struct h2_server);
    server->client = client;
    server->resets = budget_for_resets((unsigned)conf->front.max_streams);
    server->windows_are_fixed = conf->front.window.stream != 0;
    server->stream_window = server->windows_are_fixed ? conf->front.window.stream : conf->preread_size;
    server->connection_window = conf->front.window.connection ? conf->front.window.connection : NGHTTP2_MAX_WINDOW_SIZE;
    server->autotunes = conf->autotune && client->remote.any.sa_family != AF_UNIX;
    server->session.padding = conf->padding;
    h2_session_start(&server->session, &role, conn,
                     &(struct h2_start){.tuning = &conf->front,
                                        .stream_window = server->stream_window,
                                        .connection_window = server->autotunes ? NGHTTP2_INITIAL_CONNECTION_WINDOW_SIZE
                                                                               : server->connection_window});
    adopt_settings(server, scope);
    if (server->autotunes)
        h2_autotune_start(server);
    if (!h2_session_cipher_is_allowed(conn, &conf->front))
        h2_session_fail(&server->session, NGHTTP2_INADEQUATE_SECURITY, "chose a cipher that HTTP/2 forbids");

    client->notify = on_notice;
    client->owner = server;
    client_set_idle(client, false);

    timer_mute(&conn->timer);
    conn_set_handler(conn, &handler, server);
    conn_resume(conn);
    return server;
}

void h2_serve(struct conn *conn, struct client *client)
{
    h2_server_open(conn, client);
}
