/* Feeds a connection's input to nghttp2 frame by frame, within limits, and passes what it finds to the role. */
#include "http/h2/session.h"

static bool is_listening(const struct h2_session *session)
{
    return session->conn && !h2_session_has_failed(session);
}

static int on_begin_headers(nghttp2_session *lib, const nghttp2_frame *frame, void *owner)
{
    struct h2_session *session = owner;
    session->reading = session->role->on_block(session, h2_stream_find(session, frame->hd.stream_id), frame);
    return 0;
}

static int on_header(nghttp2_session *lib, const nghttp2_frame *frame, const uint8_t *name, size_t name_len,
                     const uint8_t *value, size_t value_len, uint8_t flags, void *owner)
{
    struct h2_session *session = owner;
    if (session->reading)
        session->role->on_field(session->reading, frame, str_of((const char *)name, name_len),
                                str_of((const char *)value, value_len));
    return 0;
}

/* The connection's window reopens at once, so that a stream whose reader is slow holds up no other. */
static int on_data_chunk(nghttp2_session *lib, uint8_t flags, int32_t id, const uint8_t *data, size_t len, void *owner)
{
    struct h2_session *session = owner;
    nghttp2_session_consume_connection(lib, len);
    struct h2_stream *stream = h2_stream_find(session, id);
    if (stream && len)
        session->role->on_bytes(stream, str_of((const char *)data, len));
    return 0;
}

static int on_frame_recv(nghttp2_session *lib, const nghttp2_frame *frame, void *owner)
{
    struct h2_session *session = owner;
    if (!is_listening(session))
        return 0;
    struct h2_stream *stream = h2_stream_find(session, frame->hd.stream_id);
    if (stream && frame->hd.type <= NGHTTP2_HEADERS && frame->hd.flags & NGHTTP2_FLAG_END_STREAM)
        stream->peer_ended = true;
    if (frame->hd.type == NGHTTP2_SETTINGS && frame->hd.flags & NGHTTP2_FLAG_ACK) {
        session->acknowledged = true;
        timer_stop(&session->settings_timer);
    }
    if (stream && (frame->hd.type != NGHTTP2_DATA || frame->hd.length > frame->data.padlen))
        h2_session_earn(session, frame);
    session->reading = NULL;
    session->role->on_received(session, stream, frame);
    return 0;
}

static int on_invalid_frame(nghttp2_session *lib, const nghttp2_frame *frame, int error, void *owner)
{
    struct h2_session *session = owner;
    if (session->role->on_invalid)
        session->role->on_invalid(session, frame->hd.stream_id);
    return 0;
}

static int on_stream_close(nghttp2_session *lib, int32_t id, uint32_t code, void *owner)
{
    struct h2_session *session = owner;
    struct h2_stream *stream = h2_stream_find(session, id);
    if (stream)
        session->role->on_closed(stream, code);
    return 0;
}

void h2_input_callbacks(nghttp2_session_callbacks *callbacks)
{
    nghttp2_session_callbacks_set_on_begin_headers_callback(callbacks, on_begin_headers);
    nghttp2_session_callbacks_set_on_header_callback(callbacks, on_header);
    nghttp2_session_callbacks_set_on_data_chunk_recv_callback(callbacks, on_data_chunk);
    nghttp2_session_callbacks_set_on_frame_recv_callback(callbacks, on_frame_recv);
    nghttp2_session_callbacks_set_on_invalid_frame_recv_callback(callbacks, on_invalid_frame);
    nghttp2_session_callbacks_set_on_stream_close_callback(callbacks, on_stream_close);
}

static void feed(struct h2_session *session, struct str bytes)
{
    if (!is_listening(session))
        return;
    ssize_t result = nghttp2_session_mem_recv(session->lib, (const uint8_t *)bytes.ptr, bytes.len);
    if (result == NGHTTP2_ERR_BAD_CLIENT_MAGIC)
        h2_session_fail(session, NGHTTP2_PROTOCOL_ERROR, "sent invalid connection preface");
    else if (result == NGHTTP2_ERR_FLOODED)
        h2_session_fail(session, NGHTTP2_ENHANCE_YOUR_CALM, "sent too many control frames: http2 flood detected");
    else if (result < 0)
        h2_session_fail(session, NGHTTP2_PROTOCOL_ERROR, "sent invalid http2 input: %s", nghttp2_strerror((int)result));
}

/* nghttp2 insists on SETTINGS first. A peer that skips it has the default settings, and is owed no acknowledgement. */
static void greet(struct h2_session *session, struct h2_frame_head first)
{
    static const char empty_settings[H2_FRAME_HEAD_SIZE] = {0, 0, 0, NGHTTP2_SETTINGS};
    session->greeted = true;
    if (first.type == NGHTTP2_SETTINGS && !(first.flags & NGHTTP2_FLAG_ACK))
        return;
    session->owes_no_ack = true;
    feed(session, str_of(empty_settings, sizeof(empty_settings)));
}

/* Returns how many bytes it took. */
static size_t take_block(struct h2_session *session, struct str data, int32_t id)
{
    struct h2_block block = {0};
    enum h2_block_verdict verdict = h2_block_inspect(data, session->limits, &block);
    session->block_pending = verdict == BLOCK_INCOMPLETE;
    if (verdict == BLOCK_TOO_LARGE) {
        h2_session_fail(session, NGHTTP2_ENHANCE_YOUR_CALM, "sent too large header");
    } else if (verdict == BLOCK_TOO_MANY_FRAMES) {
        h2_session_fail(session, NGHTTP2_ENHANCE_YOUR_CALM, "sent too many CONTINUATION frames: http2 flood detected");
    } else if (verdict == BLOCK_STRING_TOO_LONG) {
        h2_session_fail(session, NGHTTP2_ENHANCE_YOUR_CALM, "sent too large header field");
    } else if (verdict != BLOCK_INCOMPLETE) {
        if (session->role->before_block)
            session->role->before_block(session, id);
        feed(session, verdict == BLOCK_REWRITTEN ? block.frames : str_take(data, block.size));
    }
    if (block.pool)
        pool_destroy(block.pool);
    return verdict == BLOCK_INCOMPLETE ? 0 : block.size;
}

static size_t take_rest_of_frame(struct h2_session *session, struct str data)
{
    data = str_take(data, session->frame_left);
    session->frame_left -= data.len;
    feed(session, data);
    return data.len;
}

static size_t take_frame(struct h2_session *session, struct str data)
{
    if (data.len < H2_FRAME_HEAD_SIZE)
        return 0;
    struct h2_frame_head head = h2_frame_head_of(data.ptr);
    if (!session->greeted && str_starts(data, STR("HTTP/1."))) {
        h2_session_fail(session, NGHTTP2_PROTOCOL_ERROR, "sent an HTTP/1 response, so it does not speak HTTP/2");
        return 0;
    }
    /* nghttp2 would hold a whole GOAWAY in memory, so only a client's DATA and HEADERS may be larger than usual. */
    if (head.length > H2_FRAME_SIZE && (head.type > NGHTTP2_HEADERS || !session->role->is_server)) {
        h2_session_fail(session, NGHTTP2_FRAME_SIZE_ERROR, "sent too large http2 frame: %u", head.length);
        return 0;
    }
    if (head.type == NGHTTP2_PUSH_PROMISE && session->role->is_server) {
        h2_session_fail(session, NGHTTP2_PROTOCOL_ERROR, "sent PUSH_PROMISE frame");
        return 0;
    }
    if (UNLIKELY(!session->greeted))
        greet(session, head);

    size_t taken;
    if (head.type == NGHTTP2_HEADERS || head.type == NGHTTP2_PUSH_PROMISE) {
        taken = take_block(session, data, head.stream);
    } else {
        session->frame_left = H2_FRAME_HEAD_SIZE + head.length;
        taken = take_rest_of_frame(session, data);
    }
    /* DATA may still be on its way to a stream that weir has reset; only a client's small frames are suspect. */
    bool is_bulk = head.type == NGHTTP2_DATA && head.length >= (session->role->is_server ? 256 : 1);
    if (taken && !is_bulk && !budget_spend(&session->chores))
        h2_session_fail(session, NGHTTP2_ENHANCE_YOUR_CALM, "sent too many control frames: http2 flood detected");
    return taken;
}

size_t h2_session_receive(struct h2_session *session, struct str data)
{
    struct str rest = data;
    while (rest.len && is_listening(session)) {
        size_t taken = session->frame_left ? take_rest_of_frame(session, rest) : take_frame(session, rest);
        if (!taken)
            break;
        rest = str_drop(rest, taken);
    }
    h2_session_wake(session);
    return is_listening(session) ? data.len - rest.len : data.len;
}
