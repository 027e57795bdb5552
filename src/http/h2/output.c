/* Gives nghttp2 the heads, bodies and trailers of streams, and puts the frames it makes on the connection. */
#include "http/h2/session.h"

enum { FIELDS_ON_STACK = 48 };

#define BORROWED (NGHTTP2_NV_FLAG_NO_COPY_NAME | NGHTTP2_NV_FLAG_NO_COPY_VALUE)

/* nghttp2's view of `fields`, in `room` if that is large enough. */
static const nghttp2_nv *name_values(const struct h2_stream *stream, pseudo_fields fields, uint8_t flags,
                                     nghttp2_nv room[FIELDS_ON_STACK])
{
    nghttp2_nv *list = fields.count <= FIELDS_ON_STACK ? room : POOL_ARRAY(stream->pool, nghttp2_nv, fields.count);
    for (size_t i = 0; i < fields.count; i++) {
        const struct pseudo_field *field = &fields.items[i];
        list[i] = (nghttp2_nv){(uint8_t *)field->name.ptr, (uint8_t *)(field->value.ptr ? field->value.ptr : ""),
                               field->name.len, field->value.len, flags};
    }
    return list;
}

static void submit_fields(struct h2_stream *stream, pseudo_fields fields, bool last)
{
    nghttp2_nv room[FIELDS_ON_STACK];
    stream->end_queued = last;
    int32_t result = nghttp2_submit_headers(stream->session->lib, last ? NGHTTP2_FLAG_END_STREAM : NGHTTP2_FLAG_NONE,
                                            stream->id ? stream->id : -1, NULL,
                                            name_values(stream, fields, BORROWED, room), fields.count, stream);
    if (result < 0)
        stream->session->role->on_closed(stream, NGHTTP2_INTERNAL_ERROR);
    else if (!stream->id)
        stream->id = result;
}

static bool has_only_its_end_left(const struct h2_stream *stream)
{
    return stream->last && !stream->out.len && !stream->trailers.count;
}

static ssize_t offer_data(nghttp2_session *lib, int32_t id, uint8_t *buffer, size_t room, uint32_t *flags,
                          nghttp2_data_source *source, void *owner)
{
    const struct h2_session *session = owner;
    struct h2_stream *stream = h2_stream_find(session, id);
    if (!stream)
        return NGHTTP2_ERR_DEFERRED;
    if (conn_backlog(session->conn) >= session->output_limit)
        return NGHTTP2_ERR_PAUSE;

    size_t len = MIN(room, stream->out.len);
    *flags = NGHTTP2_DATA_FLAG_NO_COPY;
    if (len == stream->out.len) {
        stream->fed = true;
        stream->end_queued = stream->last && !stream->trailers.count;
        *flags |= NGHTTP2_DATA_FLAG_EOF | (stream->end_queued ? 0 : NGHTTP2_DATA_FLAG_NO_END_STREAM);
    }
    return (ssize_t)len;
}

/* nghttp2 holds a source of DATA only while there is some, because trailers must not wait for a window. */
static void carry_on(struct h2_stream *stream)
{
    if (!stream->head_sent || stream->feeding || stream->end_queued)
        return;
    if (stream->out.len || has_only_its_end_left(stream)) {
        const nghttp2_data_provider provider = {.read_callback = offer_data};
        stream->feeding = !nghttp2_submit_data(stream->session->lib, NGHTTP2_FLAG_END_STREAM, stream->id, &provider);
    } else if (stream->last) {
        submit_fields(stream, stream->trailers, true);
    }
}

static int write_data(nghttp2_session *lib, nghttp2_frame *frame, const uint8_t *head, size_t len,
                      nghttp2_data_source *source, void *owner)
{
    static const char zeros[UINT8_MAX];
    const struct h2_session *session = owner;
    struct chain *out = &session->conn->out;
    chain_copy(out, str_of((const char *)head, H2_FRAME_HEAD_SIZE));
    if (frame->data.padlen)
        chain_copy(out, str_of(&(char){(char)(frame->data.padlen - 1)}, 1));
    chain_move(out, &h2_stream_find(session, frame->hd.stream_id)->out, len);
    if (frame->data.padlen > 1)
        chain_copy(out, str_of(zeros, frame->data.padlen - 1));
    return 0;
}

static ssize_t choose_data_size(nghttp2_session *lib, uint8_t type, int32_t id, int32_t session_window,
                                int32_t stream_window, uint32_t max_frame_size, void *owner)
{
    const struct h2_stream *stream = h2_stream_find(owner, id);
    return (ssize_t)MIN(stream ? stream->chunk_size : H2_FRAME_SIZE, max_frame_size);
}

static ssize_t choose_padding(nghttp2_session *lib, const nghttp2_frame *frame, size_t most, void *owner)
{
    const struct h2_session *session = owner;
    return (ssize_t)MIN(frame->hd.length + session->padding, most);
}

static int before_frame_send(nghttp2_session *lib, const nghttp2_frame *frame, void *owner)
{
    struct h2_session *session = owner;
    if (!session->owes_no_ack || frame->hd.type != NGHTTP2_SETTINGS || !(frame->hd.flags & NGHTTP2_FLAG_ACK))
        return 0;
    session->owes_no_ack = false;
    return NGHTTP2_ERR_CANCEL;
}

static bool is_interim(const nghttp2_headers *headers)
{
    return headers->cat != NGHTTP2_HCAT_REQUEST && headers->nva[0].name[0] == ':' && headers->nva[0].value[0] == '1';
}

static void note_progress(struct h2_stream *stream, const nghttp2_frame *frame)
{
    if (frame->hd.type == NGHTTP2_HEADERS && !is_interim(&frame->headers))
        stream->head_sent = true;
    if (frame->hd.type == NGHTTP2_DATA && stream->fed)
        stream->feeding = stream->fed = false;
    stream->end_sent = frame->hd.flags & NGHTTP2_FLAG_END_STREAM;
    if (!link_is_listed(&stream->news))
        list_append(&stream->session->news, &stream->news);
    carry_on(stream);
}

static int on_frame_send(nghttp2_session *lib, const nghttp2_frame *frame, void *owner)
{
    struct h2_session *session = owner;
    if (frame->hd.type == NGHTTP2_GOAWAY && frame->goaway.error_code != NGHTTP2_NO_ERROR)
        h2_session_fail(session, frame->goaway.error_code, "caused http2 %s%s%.*s",
                        nghttp2_http2_strerror(frame->goaway.error_code), frame->goaway.opaque_data_len ? ": " : "",
                        STR_ARG(str_of((const char *)frame->goaway.opaque_data, frame->goaway.opaque_data_len)));
    struct h2_stream *stream = h2_stream_find(session, frame->hd.stream_id);
    h2_session_earn(session, frame);
    if (stream && frame->hd.type <= NGHTTP2_HEADERS)
        note_progress(stream, frame);
    session->role->on_sent(session, stream && stream->session ? stream : NULL, frame);
    return 0;
}

static int on_frame_not_send(nghttp2_session *lib, const nghttp2_frame *frame, int error, void *owner)
{
    struct h2_session *session = owner;
    struct h2_stream *stream = h2_stream_find(session, frame->hd.stream_id);
    if (stream && frame->hd.type == NGHTTP2_HEADERS && error == NGHTTP2_ERR_FRAME_SIZE_ERROR)
        h2_stream_reset(stream, NGHTTP2_INTERNAL_ERROR);
    if (session->role->on_unsent)
        session->role->on_unsent(session, frame);
    return 0;
}

void h2_output_callbacks(nghttp2_session_callbacks *callbacks, bool pads)
{
    nghttp2_session_callbacks_set_send_data_callback(callbacks, write_data);
    nghttp2_session_callbacks_set_data_source_read_length_callback(callbacks, choose_data_size);
    nghttp2_session_callbacks_set_before_frame_send_callback(callbacks, before_frame_send);
    nghttp2_session_callbacks_set_on_frame_send_callback(callbacks, on_frame_send);
    nghttp2_session_callbacks_set_on_frame_not_send_callback(callbacks, on_frame_not_send);
    if (pads)
        nghttp2_session_callbacks_set_select_padding_callback(callbacks, choose_padding);
}

static struct str next_frame(struct h2_session *session)
{
    const uint8_t *frame = NULL;
    ssize_t len = session->conn ? nghttp2_session_mem_send(session->lib, &frame) : 0;
    if (len < 0)
        h2_session_fail(session, NGHTTP2_INTERNAL_ERROR, "cannot be sent a frame: %s", nghttp2_strerror((int)len));
    return len > 0 && session->conn ? str_of((const char *)frame, (size_t)len) : STR_NULL;
}

static bool is_continued(struct str frame)
{
    if (frame.len < H2_FRAME_HEAD_SIZE + H2_FRAME_SIZE)
        return false;
    struct h2_frame_head head = h2_frame_head_of(frame.ptr);
    return (head.type == NGHTTP2_HEADERS || head.type == NGHTTP2_CONTINUATION) &&
           !(head.flags & NGHTTP2_FLAG_END_HEADERS);
}

/* nghttp2 cuts a header block every 16 KB, whatever the peer allows, though peers limit CONTINUATION frames. */
static void write_long_block(struct h2_session *session, struct str frame)
{
    struct text frames = TEXT_IN(pool_create());
    text_add(&frames, frame);
    while (is_continued(frame) && (frame = next_frame(session)).len)
        text_add(&frames, frame);
    size_t size = nghttp2_session_get_remote_settings(session->lib, NGHTTP2_SETTINGS_MAX_FRAME_SIZE);
    if (frame.len)
        chain_copy(&session->conn->out, h2_block_reframe(text_str(&frames), size, frames.pool));
    pool_destroy(frames.pool);
}

void h2_output_produce(struct h2_session *session)
{
    /* Heads wait until now, when it is known whether a body follows. */
    struct h2_stream *stream;
    while ((stream = LIST_FIRST_ITEM(&session->heads, struct h2_stream, queued))) {
        link_remove(&stream->queued);
        submit_fields(stream, stream->head, has_only_its_end_left(stream));
    }

    for (struct str frame; (frame = next_frame(session)).len;) {
        if (UNLIKELY(is_continued(frame)))
            write_long_block(session, frame);
        else
            chain_copy(&session->conn->out, frame);
    }
    if (session->conn && session->conn->out.len)
        conn_flush(session->conn);
}

void h2_stream_send_interim(struct h2_stream *stream, pseudo_fields fields)
{
    if (!stream->session)
        return;
    h2_session_wake(stream->session);
    submit_fields(stream, fields, false);
}

void h2_stream_send_head(struct h2_stream *stream, pseudo_fields fields)
{
    if (!stream->session)
        return;
    stream->head = fields;
    list_append(&stream->session->heads, &stream->queued);
    h2_session_wake(stream->session);
}

void h2_stream_send_body(struct h2_stream *stream, struct chain *body, bool last, const struct fields *trailers)
{
    if (!stream->session || stream->last) {
        if (body)
            chain_clear(body);
        return;
    }
    if (body)
        chain_move_all(&stream->out, body);

    stream->last = last;
    if (last && trailers && trailers->count)
        stream->trailers = pseudo_trailers(stream->pool, trailers);
    h2_session_wake(stream->session);
    carry_on(stream);
}

int32_t h2_stream_promise(struct h2_stream *stream, pseudo_fields fields)
{
    if (!stream->session)
        return -1;
    nghttp2_nv room[FIELDS_ON_STACK];
    h2_session_wake(stream->session);
    return nghttp2_submit_push_promise(stream->session->lib, NGHTTP2_FLAG_NONE, stream->id,
                                       name_values(stream, fields, NGHTTP2_NV_FLAG_NONE, room), fields.count, NULL);
}
