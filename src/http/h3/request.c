/* Reads a request from a client's stream, and parts the two when either ends. */
#include "http/h3/session.h"

#include <errno.h>

/* Beyond the limit on names and values, for the bytes that describe them. */
enum { BLOCK_SLACK = 1024 };

void h3_request_forget(struct h3_stream *stream, uint64_t code, bool is_complete)
{
    stream->r = NULL;
    defer_cancel(&stream->body_news);
    timer_stop(&stream->read_timer);
    timer_stop(&stream->send_timer);
    if (stream->stage != STAGE_OVER)
        h3_qpack_cancel(stream);
    stream->stage = STAGE_OVER;
    if (is_complete)
        quic_stream_stop_reading(&stream->quic, code);
    else
        quic_stream_abort(&stream->quic, code);
    /* A mistake in the body calls off a running request just as a reset does. */
    if (stream->had_sound_head && stream->message.status)
        h3_charge_reset(stream->session);
    else if (is_complete)
        budget_refund(&stream->session->resets);
    if (!--stream->session->requests)
        h3_note_activity(stream->session);
}

void h3_request_drop(struct h3_stream *stream, uint64_t code, unsigned status)
{
    struct http_request *r = stream->r;
    if (!r)
        return;
    h3_request_forget(stream, code, false);
    http_client_gone(r, status);
}

void h3_request_time_out(struct h3_stream *stream)
{
    log_error(&stream->r->ctx.log, LEVEL_INFO, ETIMEDOUT, "client timed out");
    h3_request_drop(stream, NGHTTP3_H3_REQUEST_CANCELLED, 408);
}

static void on_read_timeout(struct timer *timer)
{
    h3_request_time_out(CONTAINER_OF(timer, struct h3_stream, read_timer));
}

static void on_body_news(struct defer *defer)
{
    struct h3_stream *stream = CONTAINER_OF(defer, struct h3_stream, body_news);
    if (stream->stage != STAGE_OVER)
        http_body_arrived(stream->r, STR_NULL);
    h3_request_watch_body(stream);
}

/* A stream below the one that GOAWAY named is still served, unless the connection is already being wound up. */
static bool is_refused(const struct h3_stream *stream)
{
    struct h3_session *session = stream->session;
    return !h3_refresh(session) || (session->leaving && (stream->quic.id >= session->next_id || !session->requests));
}

void h3_request_refuse(struct h3_stream *stream, uint64_t code)
{
    stream->stage = STAGE_OVER;
    h3_qpack_cancel(stream);
    quic_stream_abort(&stream->quic, code);
    h3_charge_reset(stream->session);
}

static void open_request(struct h3_stream *stream)
{
    struct h3_session *session = stream->session;
    if (is_refused(stream)) {
        h3_request_refuse(stream, NGHTTP3_H3_REQUEST_REJECTED);
        return;
    }
    struct http_request *r = http_request_create(session->client, session->binding, &h3_transport, stream);
    /* The client may move to another address, but a request keeps the one that it was judged by. */
    r->ctx.remote = memcpy(pool_raw(r->ctx.pool, sizeof(struct addr)), &session->client->remote, sizeof(struct addr));
    r->in.version = session->is_hq ? HTTP_09 : HTTP_3;
    stream->r = r;
    stream->stage = STAGE_HEAD;
    stream->read_timer.fire = on_read_timeout;
    stream->body_news.run = on_body_news;
    session->next_id = MAX(session->next_id, stream->quic.id + 4);
    if (!session->requests++)
        h3_note_activity(session);
    if (session->client->is_draining)
        h3_leave(session);
}

void h3_request_start(struct h3_stream *stream, unsigned status)
{
    struct http_request *r = stream->r;
    timer_mute(&stream->read_timer);
    if (!status && !h3_is_enabled(stream->session, r->ctx.server))
        status = http_refuse(
            r, 421, "client attempted to request the server name for which the negotiated protocol is disabled");
    if (!stream->has_priority)
        h3_prioritize(stream, fields_get_named(&r->in.fields, STR("priority")));
    if (pseudo_is_last_request(r))
        h3_leave(stream->session);
    stream->had_sound_head = !status;
    pseudo_start(&stream->message, r, status);
}

/* The client is on the clock only while it is free to send a body that somebody waits for. */
void h3_request_watch_body(struct h3_stream *stream)
{
    const struct http_request *r = stream->r;
    if (r && stream->wants_body && !stream->untaken && stream->stage != STAGE_OVER && !r->is_tunnel &&
        !r->body->discarded)
        timer_set(&stream->read_timer, http_settings(r)->client_body_timeout);
    else
        timer_mute(&stream->read_timer);
}

static bool begin_frame(struct h3_stream *stream)
{
    const struct conf_buffers *buffers = &http_core_conf(stream->r->ctx.server)->large_client_header_buffers;
    uint64_t type = stream->reader.type;
    bool is_expected =
        type == H3_HEADERS ? stream->stage <= STAGE_BODY : type == H3_DATA && stream->stage == STAGE_BODY;
    if (!is_expected && h3_frame_is_known(type))
        h3_fail(stream->session, NGHTTP3_H3_FRAME_UNEXPECTED, "sent an unexpected frame on a request stream");
    else if (type == H3_HEADERS && stream->reader.left > (size_t)buffers->count * buffers->size + BLOCK_SLACK)
        h3_fail(stream->session, NGHTTP3_H3_EXCESSIVE_LOAD, "sent too large header");
    else if (type == H3_HEADERS && stream->stage == STAGE_BODY)
        stream->stage = STAGE_TRAILERS;
    if (is_expected && stream->reader.left)
        budget_earn_chores(&stream->session->chores, 0); /* the size is only the client's word so far */
    else
        h3_charge_chore(stream->session);
    return !quic_is_closing(stream->session->conn);
}

static void end_block(struct h3_stream *stream, bool ends_stream)
{
    if (stream->stage == STAGE_TRAILERS) {
        stream->stage = STAGE_AFTER_TRAILERS;
        return;
    }
    stream->stage = ends_stream ? STAGE_OVER : STAGE_BODY;
    h3_request_start(stream, pseudo_finish_head(&stream->message, stream->r, ends_stream));
}

/* Takes the frame's part of `data`. Returns false if it cannot go on for now. */
static bool read_payload(struct h3_stream *stream, struct str *data, bool last)
{
    struct h3_reader *reader = &stream->reader;
    struct str piece = str_take(*data, reader->left), rest = piece;
    enum h3_progress progress = BLOCK_INCOMPLETE;
    if (reader->type == H3_HEADERS) {
        progress = h3_qpack_read_block(stream, &rest, piece.len == reader->left);
        piece.len -= rest.len;
    }
    *data = str_drop(*data, piece.len);
    reader->left -= piece.len;
    reader->in_payload = reader->left > 0;
    stream->r->ctx.bytes_received += piece.len;
    if (reader->type != H3_DATA) {
        quic_stream_credit(&stream->quic, piece.len);
    } else if (piece.len) {
        stream->untaken += piece.len;
        loop_defer(&stream->body_news);
        pseudo_body(&stream->message, stream->r, piece);
    }
    if (progress == BLOCK_COMPLETE)
        end_block(stream, last && !data->len);
    return progress != BLOCK_WAITING && progress != BLOCK_FAILED;
}

static bool read_frame_head(struct h3_stream *stream, struct str *data)
{
    size_t before = data->len;
    bool is_whole = h3_read_frame_head(&stream->reader, data);
    stream->r->ctx.bytes_received += before - data->len;
    quic_stream_credit(&stream->quic, before - data->len);
    return is_whole && begin_frame(stream);
}

static void read_end(struct h3_stream *stream)
{
    enum h3_stage stage = stream->stage;
    if (!h3_is_between_frames(&stream->reader)) {
        h3_fail(stream->session, NGHTTP3_H3_FRAME_ERROR, "ended a stream inside a frame");
        return;
    }
    stream->stage = STAGE_OVER;
    timer_mute(&stream->read_timer);
    if (stage == STAGE_HEAD) {
        log_error(&stream->r->ctx.log, LEVEL_INFO, 0, "client prematurely closed stream");
        h3_charge_reset(stream->session);
        h3_request_drop(stream, NGHTTP3_H3_REQUEST_INCOMPLETE, 400);
    } else if (stage == STAGE_BODY) {
        pseudo_body_end(&stream->message, stream->r);
    } else if (stage == STAGE_AFTER_TRAILERS) {
        pseudo_trailers_end(&stream->message, stream->r, true);
    }
}

static struct str read_frames(struct h3_stream *stream, struct str data, bool last)
{
    while (stream->r && data.len)
        if ((!stream->reader.in_payload && !read_frame_head(stream, &data)) || !read_payload(stream, &data, last))
            break;
    if (stream->r && last && !data.len && !quic_is_closing(stream->session->conn))
        read_end(stream);
    return data;
}

size_t h3_request_read(struct h3_stream *stream, struct str data, bool last)
{
    size_t taken = data.len;
    if (stream->stage == STAGE_NEW)
        open_request(stream);
    if (stream->r && stream->session->is_hq)
        h3_hq_read(stream, data, last);
    else
        taken -= read_frames(stream, data, last).len;
    if (stream->stage == STAGE_HEAD && !timer_is_set(&stream->read_timer))
        timer_set(&stream->read_timer, stream->session->header_timeout);
    return stream->r ? taken : data.len;
}
