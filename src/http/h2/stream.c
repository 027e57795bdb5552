/* Carries one request and its response on a client's HTTP/2 stream. */
#include "http/h2/server.h"

#include <errno.h>

/* A body that is stored as it comes costs no memory, however wide its window. */
#define STORED_BODY_WINDOW ((size_t)16 * 1024 * 1024)
#define LEAST_STREAMED_BODY_WINDOW ((size_t)64 * 1024)

static const struct http_transport h2_transport;

static void drop_request(struct h2_request *request, unsigned status)
{
    if (request->released)
        return;
    request->released = true;
    timer_stop(&request->body_timer);
    http_client_gone(request->r, status);
}

static void time_out(struct h2_request *request)
{
    log_error(&request->r->ctx.log, LEVEL_INFO, ETIMEDOUT, "client timed out");
    h2_stream_reset(&request->stream, NGHTTP2_PROTOCOL_ERROR);
    drop_request(request, 408);
}

static void on_body_timeout(struct timer *timer)
{
    time_out(CONTAINER_OF(timer, struct h2_request, body_timer));
}

static void on_send_timeout(struct timer *timer)
{
    time_out(CONTAINER_OF(timer, struct h2_request, send_timer));
}

struct h2_request *h2_request_open(struct h2_server *server, int32_t id)
{
    struct http_request *r = http_request_create(server->client, server->binding, &h2_transport, NULL);
    struct h2_request *request = POOL_NEW(r->ctx.pool, struct h2_request);
    r->stream = request;
    r->in.version = HTTP_2;
    request->r = r;
    request->body_timer.fire = on_body_timeout;
    request->send_timer.fire = on_send_timeout;
    request->stream.id = id;
    h2_stream_attach(&request->stream, &server->session, r->ctx.pool);
    http_hold(r);
    return request;
}

void h2_request_start(struct h2_request *request, bool last)
{
    struct http_request *r = request->r;
    request->stream.peer_ended = last;
    unsigned status = pseudo_finish_head(&request->message, r, last);
    if (!status && !h2_is_enabled(r->ctx.server, r->binding)) {
        log_error(&r->ctx.log, LEVEL_INFO, 0,
                  "client attempted to request the server name for which the negotiated protocol is disabled");
        status = 421;
    }
    if (http_v2_conf(r->ctx.server)->trace.what & TRACE_REQUESTS)
        h2_trace_request(request);
    h2_server_count(h2_server_of(request->stream.session), r);
    request->had_sound_head = !status;
    pseudo_start(&request->message, r, status);
}

void h2_request_close(struct h2_request *request)
{
    struct h2_stream *stream = &request->stream;
    if (request->is_pushed)
        h2_server_of(stream->session)->pushes--;
    h2_stream_detach(stream);
    link_remove(&request->stalled);
    timer_stop(&request->body_timer);
    timer_stop(&request->send_timer);
    if (!stream->end_sent)
        drop_request(request, request->message.status ? 400 : STATUS_CLIENT_GONE);
    else if (!request->released)
        http_drained(request->r);
    http_release(request->r);
}

/* A client can call off a request with a reset, or with any mistake that makes weir or nghttp2 end it. */
static bool was_abandoned(const struct h2_request *request)
{
    if (request->is_pushed)
        return false;
    return (request->had_sound_head && request->message.status) || (!request->stream.end_sent && !request->released);
}

void h2_request_on_closed(struct h2_stream *stream, uint32_t code)
{
    struct h2_server *server = h2_server_of(stream->session);
    struct h2_request *request = h2_request_of(stream);
    if (was_abandoned(request))
        h2_server_charge_reset(server);
    else if (stream->end_sent)
        budget_refund(&server->resets);
    h2_request_close(request);
}

void h2_request_on_field(struct h2_stream *stream, const nghttp2_frame *frame, struct str name, struct str value)
{
    struct h2_request *request = h2_request_of(stream);
    if (!request->released && !pseudo_field(&request->message, request->r, name, value))
        h2_session_fail(stream->session, NGHTTP2_ENHANCE_YOUR_CALM, "sent too large header");
}

/* The client is on the clock only while it is free to send a body that somebody waits for. */
static void watch_body(struct h2_request *request)
{
    const struct http_request *r = request->r;
    if (request->wants_body && !request->untaken && !request->released && request->stream.session &&
        !request->stream.peer_ended && !r->is_tunnel && !r->body->discarded)
        timer_set(&request->body_timer, http_settings(r)->client_body_timeout);
    else
        timer_mute(&request->body_timer);
}

void h2_request_on_bytes(struct h2_stream *stream, struct str bytes)
{
    struct h2_request *request = h2_request_of(stream);
    if (request->released)
        return;
    request->untaken += bytes.len;
    request->r->ctx.bytes_received += bytes.len;
    timer_mute(&request->body_timer);
    pseudo_body(&request->message, request->r, bytes);
    h2_stream_wake(stream);
}

void h2_request_on_received(struct h2_request *request, const nghttp2_frame *frame)
{
    struct http_request *r = request->r;
    bool last = request->stream.peer_ended;
    if (request->released)
        return;
    if (frame->hd.type == NGHTTP2_RST_STREAM && !request->stream.end_sent) {
        log_error(&r->ctx.log, LEVEL_INFO, 0, "client %s stream %d with status %u",
                  frame->rst_stream.error_code == NGHTTP2_CANCEL ? "canceled" : "terminated", frame->hd.stream_id,
                  frame->rst_stream.error_code);
    } else if (frame->hd.type == NGHTTP2_HEADERS) {
        r->ctx.bytes_received += frame->hd.length;
        timer_mute(&request->body_timer);
        if (request->message.started)
            pseudo_trailers_end(&request->message, r, last);
        else
            h2_request_start(request, last);
    } else if (frame->hd.type == NGHTTP2_DATA && last) {
        timer_mute(&request->body_timer);
        pseudo_body_end(&request->message, r);
    }
}

void h2_request_on_sent(struct h2_request *request, const nghttp2_frame *frame)
{
    struct http_request *r = request->r;
    r->ctx.bytes_sent += H2_FRAME_HEAD_SIZE + frame->hd.length;
    if (frame->hd.type == NGHTTP2_HEADERS) {
        r->head_bytes_sent += H2_FRAME_HEAD_SIZE + frame->hd.length;
        return;
    }
    r->head_bytes_sent += H2_FRAME_HEAD_SIZE + frame->data.padlen;
    request->moved = h2_server_of(request->stream.session)->sent_data = true;
}

/* A reset comes here, after the turn's frames, so that the client gets what could be sent before it. */
void h2_request_on_news(struct h2_stream *stream)
{
    struct h2_request *request = h2_request_of(stream);
    struct http_request *r = request->r;
    if (request->released) {
        if (stream->end_sent || !r->completed)
            h2_stream_reset(stream, stream->end_sent ? NGHTTP2_NO_ERROR : NGHTTP2_INTERNAL_ERROR);
    } else if (request->is_pushed && !request->message.started) {
        h2_request_start(request, true);
    } else {
        http_body_arrived(r, STR_NULL);
        http_drained(r);
    }
}

void h2_request_watch_window(struct h2_request *request)
{
    struct h2_stream *stream = &request->stream;
    bool stream_is_shut = nghttp2_session_get_stream_remote_window_size(stream->session->lib, stream->id) <= 0;
    bool is_waiting = stream->out.len || (stream->last && !stream->end_sent);
    /* Waiting for its turn is no fault while other streams move. */
    bool moved = request->moved || (!stream_is_shut && h2_server_of(stream->session)->sent_data);
    request->moved = false;
    if (!is_waiting)
        link_remove(&request->stalled);
    /* With both windows open it waits for the socket, which has a timeout of its own. */
    if (!is_waiting ||
        (stream->head_sent && !stream_is_shut && nghttp2_session_get_remote_window_size(stream->session->lib) > 0))
        timer_mute(&request->send_timer);
    else if (moved || !timer_is_set(&request->send_timer))
        timer_set(&request->send_timer, http_settings(request->r)->send_timeout);
}

static void send_interim(struct http_request *r, unsigned status, const struct fields *fields)
{
    struct h2_request *request = r->stream;
    if (!request->is_pushed)
        h2_stream_send_interim(&request->stream, pseudo_interim(r, status, fields));
}

static void send_head(struct http_request *r)
{
    struct h2_request *request = r->stream;
    const struct h2_conf *conf = http_v2_conf(r->ctx.scope);
    if (conf->pushes.count || conf->push_preload)
        h2_push_configured(r);
    pseudo_fields fields = pseudo_response(&request->message, r);
    if (conf->trace.what & TRACE_RESPONSES)
        h2_trace_response(request, fields);
    request->stream.chunk_size = conf->chunk_size;
    h2_stream_send_head(&request->stream, fields);
}

static void send_body(struct http_request *r, struct chain *body, bool last)
{
    struct h2_request *request = r->stream;
    h2_stream_send_body(&request->stream, body, last, r->header_only ? NULL : &r->trailers);
    if (request->stream.session && !link_is_listed(&request->stalled))
        list_append(&h2_server_of(request->stream.session)->stalled, &request->stalled);
}

static size_t backlog(const struct http_request *r)
{
    const struct h2_stream *stream = &((const struct h2_request *)r->stream)->stream;
    return stream->out.len ? stream->out.len : stream->last && !stream->end_sent;
}

static void widen_window(struct h2_request *request)
{
    const struct http_request *r = request->r;
    struct h2_session *session = request->stream.session;
    if (!session || request->stream.peer_ended || r->body->discarded || h2_server_of(session)->windows_are_fixed)
        return;
    size_t window = STORED_BODY_WINDOW;
    if (!r->body->is_collected)
        window =
            MIN(MAX(http_settings(r)->client_body_buffer_size, LEAST_STREAMED_BODY_WINDOW), NGHTTP2_MAX_WINDOW_SIZE);
    if (window > h2_server_of(session)->stream_window) {
        nghttp2_session_set_local_window_size(session->lib, NGHTTP2_FLAG_NONE, request->stream.id, (int32_t)window);
        h2_session_wake(session);
    }
}

static void want_body(struct http_request *r, size_t taken)
{
    struct h2_request *request = r->stream;
    if (!request->wants_body)
        widen_window(request);
    request->wants_body = true;
    taken = MIN(taken, request->untaken);
    request->untaken -= taken;
    h2_stream_consume(&request->stream, taken);
    watch_body(request);
}

static void release(struct http_request *r)
{
    struct h2_request *request = r->stream;
    request->released = true;
    timer_stop(&request->body_timer);
    h2_stream_wake(&request->stream);
}

static const struct http_transport h2_transport = {
    .send_interim = send_interim,
    .send_head = send_head,
    .send_body = send_body,
    .backlog = backlog,
    .want_body = want_body,
    .release = release,
    .push = h2_push,
};
