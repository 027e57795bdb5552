/* The transport: writes a response to a client's stream, and opens the window for its request's body. */
#include "http/h3/session.h"

static void on_send_timeout(struct timer *timer)
{
    struct h3_stream *stream = CONTAINER_OF(timer, struct h3_stream, send_timer);
    uint64_t timeout = http_settings(stream->r)->send_timeout;
    if (quic_stream_awaits_turn(&stream->quic, timeout))
        timer_set(timer, timeout);
    else
        h3_request_time_out(stream);
}

void h3_response_sent(struct h3_stream *stream)
{
    struct http_request *r = stream->r;
    bool has_moved = r->ctx.bytes_sent != stream->quic.sent || stream->quic.has_sent_end;
    r->ctx.bytes_sent = stream->quic.sent;
    r->head_bytes_sent = MIN(stream->framing, stream->quic.sent);
    stream->send_timer.fire = on_send_timeout;
    if (!quic_stream_backlog(&stream->quic))
        timer_mute(&stream->send_timer);
    else if (has_moved || !timer_is_set(&stream->send_timer))
        timer_set(&stream->send_timer, http_settings(r)->send_timeout);
    if (has_moved)
        http_drained(r);
}

static void write_fields(struct h3_stream *stream, pseudo_fields fields)
{
    struct chain *out = &stream->quic.out;
    size_t before = out->len;
    if (stream->session->is_hq)
        return;
    if (!h3_qpack_write(out, stream->r->ctx.pool, fields))
        quic_close(stream->session->conn, NGHTTP3_H3_INTERNAL_ERROR, NULL);
    stream->framing += out->len - before;
}

static void send_interim(struct http_request *r, unsigned status, const struct fields *fields)
{
    struct h3_stream *stream = r->stream;
    write_fields(stream, pseudo_interim(r, status, fields));
    quic_stream_flush(&stream->quic, false);
}

static void send_head(struct http_request *r)
{
    struct h3_stream *stream = r->stream;
    write_fields(stream, pseudo_response(&stream->message, r));
    quic_stream_flush(&stream->quic, false);
}

static void send_body(struct http_request *r, struct chain *body, bool last)
{
    struct h3_stream *stream = r->stream;
    if (body->len && !stream->session->is_hq) {
        char buffer[H3_LONGEST_FRAME_HEAD + 1];
        struct text head = TEXT_ON(buffer, NULL);
        text_h3_number(&head, H3_DATA);
        text_h3_number(&head, body->len);
        chain_copy(&stream->quic.out, text_str(&head));
        stream->framing += head.len;
    }
    chain_move_all(&stream->quic.out, body);
    if (last && r->trailers.count && !r->header_only)
        write_fields(stream, pseudo_trailers(r->ctx.pool, &r->trailers));
    quic_stream_flush(&stream->quic, last);
}

static size_t backlog(const struct http_request *r)
{
    return quic_stream_backlog(&((const struct h3_stream *)r->stream)->quic);
}

static void want_body(struct http_request *r, size_t taken)
{
    struct h3_stream *stream = r->stream;
    taken = MIN(taken, stream->untaken);
    stream->wants_body = true;
    stream->untaken -= taken;
    quic_stream_credit(&stream->quic, taken);
    h3_request_watch_body(stream);
}

static void release(struct http_request *r)
{
    h3_request_forget(r->stream, r->completed ? NGHTTP3_H3_NO_ERROR : NGHTTP3_H3_INTERNAL_ERROR, r->completed);
}

const struct http_transport h3_transport = {
    .send_interim = send_interim,
    .send_head = send_head,
    .send_body = send_body,
    .backlog = backlog,
    .want_body = want_body,
    .release = release,
};
