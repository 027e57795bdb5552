/* HTTP/3's one-way streams: settings, GOAWAY and priorities. */
#include "http/h3/session.h"

enum { LONGEST_CONTROL_FRAME = 1024 };

enum {
    SETTING_TABLE_SIZE = 0x1,
    FIRST_HTTP2_SETTING = 0x2,
    LAST_HTTP2_SETTING = 0x5,
    SETTING_BLOCKED_STREAMS = 0x7,
    SETTING_EXTENDED_CONNECT = 0x8,
};

static void send_frame(struct quic_stream *control, enum h3_frame_type type, const uint64_t *numbers, size_t count)
{
    char payload_buffer[64], frame_buffer[sizeof(payload_buffer) + H3_LONGEST_FRAME_HEAD];
    struct text payload = TEXT_ON(payload_buffer, NULL), frame = TEXT_ON(frame_buffer, NULL);
    for (size_t i = 0; i < count; i++)
        text_h3_number(&payload, numbers[i]);
    text_h3_number(&frame, type);
    text_h3_number(&frame, payload.len);
    text_add(&frame, text_str(&payload));
    chain_copy(&control->out, text_str(&frame));
    quic_stream_flush(control, false);
}

static struct quic_stream *open_stream(struct h3_session *session, enum h3_role role)
{
    struct quic_stream *stream = quic_stream_open(session->conn);
    if (!stream) {
        h3_fail(session, NGHTTP3_H3_GENERAL_PROTOCOL_ERROR, "allows too few unidirectional streams");
        return NULL;
    }
    h3_stream_of(stream)->has_role = true;
    chain_copy(&stream->out, str_of(&(char){(char)role}, 1));
    quic_stream_flush(stream, false);
    return stream;
}

/* weir's own fields use no dynamic table, so it needs no encoder stream. */
void h3_control_open(struct h3_session *session, const struct scope *server)
{
    uint64_t max_streams = (uint64_t)http_v3_conf(server)->max_streams;
    const uint64_t settings[] = {
        SETTING_TABLE_SIZE, H3_TABLE_SIZE, SETTING_BLOCKED_STREAMS, max_streams, SETTING_EXTENDED_CONNECT, 1};
    session->control = open_stream(session, ROLE_CONTROL);
    session->acknowledgements = open_stream(session, ROLE_DECODER);
    if (session->control)
        send_frame(session->control, H3_SETTINGS, settings, COUNT_OF(settings));
    h3_qpack_open(session, max_streams);
}

void h3_control_goaway(struct h3_session *session)
{
    if (session->control)
        send_frame(session->control, H3_GOAWAY, &(uint64_t){(uint64_t)session->next_id}, 1);
}

void h3_control_lost(struct h3_session *session, struct h3_stream *stream)
{
    if (stream->has_role)
        h3_fail(session, NGHTTP3_H3_CLOSED_CRITICAL_STREAM, "closed a critical stream");
    if (&stream->quic == session->control)
        session->control = NULL;
    if (&stream->quic == session->acknowledgements)
        session->acknowledgements = NULL;
}

void h3_prioritize(struct h3_stream *stream, struct str value)
{
    nghttp3_pri priority = {.urgency = NGHTTP3_DEFAULT_URGENCY, .inc = !value.ptr};
    if (value.len && nghttp3_pri_parse_priority(&priority, (const uint8_t *)value.ptr, value.len) != 0)
        priority = (nghttp3_pri){.urgency = NGHTTP3_DEFAULT_URGENCY, .inc = true};
    stream->has_priority = true;
    quic_stream_prioritize(&stream->quic, 1 + priority.urgency, !priority.inc); /* control streams go first */
}

static bool take_number(struct h3_session *session, struct str *payload, uint64_t *value)
{
    struct h3_number number = {0};
    bool is_whole = h3_read_number(&number, payload);
    *value = number.value;
    if (!is_whole)
        h3_fail(session, NGHTTP3_H3_FRAME_ERROR, "sent a truncated control frame");
    return is_whole;
}

/* None of a client's settings limits what weir sends, but they must be well formed. */
static void read_settings(struct h3_session *session, struct str payload)
{
    unsigned seen = 0;
    for (uint64_t id, value;
         payload.len && take_number(session, &payload, &id) && take_number(session, &payload, &value);) {
        if (id > SETTING_EXTENDED_CONNECT)
            continue;
        if (!id || (id >= FIRST_HTTP2_SETTING && id <= LAST_HTTP2_SETTING) || seen & 1U << id)
            h3_fail(session, NGHTTP3_H3_SETTINGS_ERROR, "sent a reserved or repeated setting");
        seen |= 1U << id;
    }
}

static void update_priority(struct h3_session *session, uint64_t id, struct str value)
{
    struct quic_stream *stream = id % 4 ? NULL : quic_stream_find(session->conn, (int64_t)id);
    if (stream)
        h3_prioritize(h3_stream_of(stream), value);
    else if (id % 4)
        h3_fail(session, NGHTTP3_H3_ID_ERROR, "sent a priority for a stream that is no request");
}

static void read_frame(struct h3_session *session, uint64_t type, struct str payload)
{
    uint64_t id;
    if (type == H3_SETTINGS) {
        read_settings(session, payload);
    } else if (!take_number(session, &payload, &id)) {
        return;
    } else if (type == H3_PRIORITY_UPDATE) {
        update_priority(session, id, payload);
    } else if (payload.len && type != H3_PUSH_PRIORITY_UPDATE) {
        h3_fail(session, NGHTTP3_H3_FRAME_ERROR, "sent too long a control frame");
    } else if (type == H3_MAX_PUSH_ID && id >= session->max_push_id) {
        session->max_push_id = id;
    } else if (type == H3_GOAWAY && id <= session->last_goaway) {
        session->last_goaway = id;
    } else {
        h3_fail(session, NGHTTP3_H3_ID_ERROR, "sent a wrong push identifier");
    }
}

static bool begin_frame(struct h3_session *session, const struct h3_reader *reader)
{
    uint64_t type = reader->type;
    bool belongs_here = type == H3_CANCEL_PUSH || type == H3_GOAWAY || type >= H3_MAX_PUSH_ID ||
                        (type == H3_SETTINGS && !session->has_settings);
    if (!session->has_settings && type != H3_SETTINGS)
        h3_fail(session, NGHTTP3_H3_MISSING_SETTINGS, "did not begin with SETTINGS");
    else if (h3_frame_is_known(type) && !belongs_here)
        h3_fail(session, NGHTTP3_H3_FRAME_UNEXPECTED, "sent an unexpected frame on the control stream");
    else if (h3_frame_is_known(type) && reader->left > LONGEST_CONTROL_FRAME)
        h3_fail(session, NGHTTP3_H3_EXCESSIVE_LOAD, "sent too large a control frame");
    session->has_settings = true;
    h3_charge_chore(session);
    return !quic_is_closing(session->conn);
}

static void read_frames(struct h3_stream *stream, struct str data)
{
    struct h3_reader *reader = &stream->reader;
    struct text *payload = &stream->collected;
    while (data.len && !quic_is_closing(stream->session->conn)) {
        if (!reader->in_payload) {
            if (!h3_read_frame_head(reader, &data) || !begin_frame(stream->session, reader))
                return;
            size_t size = h3_frame_is_known(reader->type) ? reader->left : 0;
            *payload = (struct text){.ptr = memory_resize(payload->ptr, size + 1), .capacity = size};
        }
        struct str piece = str_take(data, reader->left);
        text_add(payload, piece);
        data = str_drop(data, piece.len);
        reader->left -= piece.len;
        reader->in_payload = reader->left > 0;
        if (!reader->in_payload && h3_frame_is_known(reader->type))
            read_frame(stream->session, reader->type, text_str(payload));
    }
}

static bool take_role(struct h3_stream *stream, uint64_t type)
{
    struct h3_session *session = stream->session;
    if (type > ROLE_DECODER) {
        quic_stream_stop_reading(&stream->quic, NGHTTP3_H3_STREAM_CREATION_ERROR);
    } else if (type == ROLE_PUSH || session->roles_taken & 1U << type) {
        h3_fail(session, NGHTTP3_H3_STREAM_CREATION_ERROR, "opened a push stream, or a second stream of one type");
    } else {
        session->roles_taken |= 1U << type;
        stream->role = (enum h3_role)type;
        stream->has_role = true;
    }
    return stream->has_role;
}

void h3_control_read(struct h3_stream *stream, struct str data, bool last)
{
    struct h3_number *type = &stream->reader.number;
    if (!stream->has_role && !(h3_read_number(type, &data) && take_role(stream, type->value)))
        return;
    if (stream->role == ROLE_CONTROL)
        read_frames(stream, data);
    else if (stream->role == ROLE_ENCODER)
        h3_qpack_read_encoder(stream->session, data);
    else
        h3_qpack_read_decoder(stream, data);
    if (last)
        h3_control_lost(stream->session, stream);
}
