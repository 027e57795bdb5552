/* Serves a client's HTTP/3 connection: sorts its streams, keeps its timeouts, and closes it. */
#include "http/h3/session.h"

#include "http/internal.h"

/* The three that HTTP/3 needs, and a few of unknown types. */
enum { ONE_WAY_STREAMS = 8, LEAST_IDLE_TIMEOUT = 30000 };

#define ACTION "processing HTTP/3 connection"
#define HQ "hq-interop"

void h3_fail(struct h3_session *session, uint64_t code, const char *fault)
{
    if (!quic_is_closing(session->conn))
        client_log(session->client, LEVEL_INFO, 0, ACTION, "client %s", fault);
    quic_close(session->conn, code, fault);
}

void h3_charge_reset(struct h3_session *session)
{
    if (!budget_spend(&session->resets))
        h3_fail(session, NGHTTP3_H3_EXCESSIVE_LOAD, "reset too many streams: http3 flood detected");
}

void h3_charge_chore(struct h3_session *session)
{
    if (!budget_spend(&session->chores))
        h3_fail(session, NGHTTP3_H3_EXCESSIVE_LOAD, "sent too many control frames: http3 flood detected");
}

void h3_note_activity(struct h3_session *session)
{
    client_set_idle(session->client, !session->streams && session->client->requests);
    quic_keep_alive(session->conn, session->requests > 0);
    if (session->requests)
        timer_mute(&session->idle_timer);
    else if (session->leaving)
        quic_finish(session->conn, NGHTTP3_H3_NO_ERROR);
    else if (!timer_is_set(&session->idle_timer))
        timer_set(&session->idle_timer, session->client->requests ? session->idle_timeout : session->header_timeout);
}

void h3_leave(struct h3_session *session)
{
    if (session->leaving)
        return;
    session->leaving = true;
    h3_control_goaway(session);
    h3_note_activity(session);
}

bool h3_is_enabled(const struct h3_session *session, const struct scope *server)
{
    return session->is_hq ? http_v3_conf(server)->hq : http_v3_conf(server)->enabled;
}

bool h3_refresh(struct h3_session *session)
{
    if (LIKELY(session->generation == cycle_current->generation))
        return session->binding != NULL;
    const struct binding *binding = client_binding(session->client);
    const struct scope *server = binding ? tls_client_server(session->client, binding) : NULL;
    session->generation = cycle_current->generation;
    session->binding = server && h3_is_enabled(session, server) ? binding : NULL;
    if (!session->binding) {
        h3_leave(session);
        return false;
    }
    session->header_timeout = http_core_conf(server)->client_header_timeout;
    session->idle_timeout = http_core_conf(server)->keepalive_timeout.idle;
    return true;
}

static void on_idle(struct timer *timer)
{
    h3_leave(CONTAINER_OF(timer, struct h3_session, idle_timer));
}

static void *on_open(struct quic_conn *conn, struct client *client)
{
    struct h3_session *session = NEW(struct h3_session);
    *session = (struct h3_session){.conn = conn,
                                   .client = client,
                                   .is_hq = str_is(tls_client_alpn(client), HQ),
                                   .resets = budget_for_resets(0),
                                   .chores = budget_for_chores(),
                                   .idle_timer = {on_idle},
                                   .last_goaway = UINT64_MAX};
    if (!h3_refresh(session))
        return session;
    const struct scope *server = session->binding->default_server;
    session->resets = budget_for_resets((unsigned)http_v3_conf(server)->max_streams);
    if (!session->is_hq)
        h3_control_open(session, server);
    h3_note_activity(session);
    return session;
}

static void adopt(struct h3_session *session, struct h3_stream *stream)
{
    session->streams += !stream->session && quic_stream_is_two_way(&stream->quic);
    stream->session = session;
}

static size_t on_data(void *owner, struct quic_stream *quic, struct str data, bool last)
{
    struct h3_session *session = owner;
    struct h3_stream *stream = h3_stream_of(quic);
    adopt(session, stream);
    if (quic_stream_is_two_way(quic))
        return h3_request_read(stream, data, last);
    if (session->decoder)
        h3_control_read(stream, data, last);
    quic_stream_credit(quic, data.len);
    return data.len;
}

static void abandon_request(struct h3_session *session, struct h3_stream *stream)
{
    if (stream->stage == STAGE_NEW && !quic_is_closing(session->conn)) {
        adopt(session, stream);
        h3_request_refuse(stream, NGHTTP3_H3_REQUEST_CANCELLED);
    }
    if (!stream->r)
        return;
    if (!quic_is_closing(session->conn)) {
        log_error(&stream->r->ctx.log, LEVEL_INFO, 0, "client canceled stream %jd", (intmax_t)stream->quic.id);
        h3_charge_reset(session);
    } else {
        log_error(&stream->r->ctx.log, LEVEL_INFO, 0, "client prematurely closed connection");
    }
    h3_request_drop(stream, NGHTTP3_H3_REQUEST_CANCELLED, stream->message.status ? 400 : STATUS_CLIENT_GONE);
}

static void on_abandoned(void *owner, struct quic_stream *quic)
{
    struct h3_stream *stream = h3_stream_of(quic);
    if (!quic_stream_is_two_way(quic))
        h3_control_lost(owner, stream);
    else if (stream->r || stream->stage == STAGE_NEW)
        abandon_request(owner, stream);
    else if (!quic->has_sent_end)
        quic_stream_abort(quic, NGHTTP3_H3_REQUEST_CANCELLED);
}

static void on_sent(void *owner, struct quic_stream *quic)
{
    if (h3_stream_of(quic)->r)
        h3_response_sent(h3_stream_of(quic));
}

static void on_stream_end(void *owner, struct quic_stream *quic)
{
    struct h3_session *session = owner;
    struct h3_stream *stream = h3_stream_of(quic);
    if (!quic_stream_is_two_way(quic)) {
        h3_control_lost(session, stream);
        free(stream->collected.ptr);
        return;
    }
    abandon_request(session, stream);
    if (stream->session && !--session->streams)
        h3_note_activity(session);
}

/* A client that has only just connected is about to ask for something, and would see an error. */
static void on_drain_notice(void *owner)
{
    struct h3_session *session = owner;
    uint64_t age = clock_now() - session->client->started;
    if (session->client->requests || age >= HTTP_FIRST_REQUEST_GRACE)
        h3_leave(session);
    else
        timer_set(&session->idle_timer, HTTP_FIRST_REQUEST_GRACE - age);
}

static void on_close(void *owner)
{
    struct h3_session *session = owner;
    timer_stop(&session->idle_timer);
    h3_qpack_close(session);
    free(session);
}

static struct str offer_protocols(const struct scope *server, const struct binding *binding)
{
    const struct h3_conf *conf = http_v3_conf(server);
    if (conf->enabled)
        return conf->hq ? STR("\2h3\12" HQ) : STR("\2h3");
    return conf->hq ? STR("\12" HQ) : STR_NULL;
}

static struct quic_limits limits_of(const struct scope *server)
{
    const struct h3_conf *conf = http_v3_conf(server);
    const struct http_core_conf *core = http_core_conf(server);
    size_t stream = conf->window.stream ? conf->window.stream : conf->stream_buffer_size;
    size_t connection = conf->window.connection;
    if (!connection)
        connection = stream * ((size_t)conf->max_streams + ONE_WAY_STREAMS);
    return (struct quic_limits){
        .streams = (uint64_t)conf->max_streams,
        .one_way_streams = ONE_WAY_STREAMS,
        .stream_window = stream,
        .connection_window = connection,
        .widest_stream_window = MAX(stream, conf->max_window.stream),
        .widest_connection_window =
            MAX(connection, conf->max_window.connection ? conf->max_window.connection : 2 * conf->max_window.stream),
        .handshake_timeout = core->client_header_timeout,
        .idle_timeout = MAX(core->keepalive_timeout.idle, LEAST_IDLE_TIMEOUT),
    };
}

const struct quic_protocol h3_protocol = {
    .stream_size = sizeof(struct h3_stream),
    .offer = offer_protocols,
    .limits = limits_of,
    .on_open = on_open,
    .on_data = on_data,
    .on_abandoned = on_abandoned,
    .on_sent = on_sent,
    .on_stream_end = on_stream_end,
    .on_drain_notice = on_drain_notice,
    .on_close = on_close,
};
