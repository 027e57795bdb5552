/* Compresses and expands field sections with nghttp3's QPACK. */
#include "http/h3/session.h"

enum { FIELDS_ON_STACK = 48 };
/* A client may insert a field, and also renew an entry that this would push out. */
enum { INSERTIONS_PER_FIELD = 2 };
/* Bytes of instructions. They are sent before any response, so only open streams can have some waiting. */
enum { UNSENT_PER_STREAM = 32, UNSENT_BESIDES = 1024 };

/* Of a Stream Cancellation instruction, and of the integer in it. */
enum { INSTRUCTION_MASK = 0xc0, CANCELLATION = 0x40, PREFIX_MASK = 0x3f, CONTINUES = 0x80 };

/* Without a dynamic table an encoder remembers nothing, so one serves all of a loop's connections. */
static _Thread_local struct {
    nghttp3_qpack_encoder *lib;
    nghttp3_buf prefix, lines, instructions;
} encoder;

static struct str str_of_buffer(const nghttp3_buf *buffer)
{
    return str_of((const char *)buffer->pos, nghttp3_buf_len(buffer));
}

static struct str str_of_shared(const nghttp3_rcbuf *shared)
{
    nghttp3_vec bytes = nghttp3_rcbuf_get_buf(shared);
    return str_of((const char *)bytes.base, bytes.len);
}

void h3_qpack_open(struct h3_session *session, size_t max_streams)
{
    if (nghttp3_qpack_decoder_new(&session->decoder, H3_TABLE_SIZE, max_streams, nghttp3_mem_default()) != 0)
        abort();
    nghttp3_qpack_decoder_set_max_concurrent_streams(session->decoder, max_streams);
    session->insertions = budget_for_chores();
    session->most_unsent = UNSENT_BESIDES + UNSENT_PER_STREAM * max_streams;
}

void h3_qpack_close(struct h3_session *session)
{
    if (session->decoder)
        nghttp3_qpack_decoder_del(session->decoder);
}

static void send_instructions(struct h3_session *session)
{
    struct quic_stream *stream = session->acknowledgements;
    size_t len = nghttp3_qpack_decoder_get_decoder_streamlen(session->decoder), size;
    if (!len || !stream || quic_is_closing(session->conn))
        return;
    uint8_t *room = (uint8_t *)chain_reserve(&stream->out, len, &size);
    nghttp3_buf buffer = {room, room + size, room, room};
    nghttp3_qpack_decoder_write_decoder(session->decoder, &buffer);
    chain_commit(&stream->out, nghttp3_buf_len(&buffer));
    quic_stream_flush(stream, false);
    if (quic_stream_backlog(stream) > session->most_unsent)
        h3_fail(session, NGHTTP3_H3_EXCESSIVE_LOAD, "does not read the QPACK decoder stream");
}

static bool is_waiting(const struct h3_stream *stream)
{
    return nghttp3_qpack_stream_context_get_ricnt(stream->block) >
           nghttp3_qpack_decoder_get_icnt(stream->session->decoder);
}

static void charge_insertions(struct h3_session *session, uint64_t count)
{
    while (count && budget_spend(&session->insertions))
        count--;
    if (count)
        h3_fail(session, NGHTTP3_H3_EXCESSIVE_LOAD, "sent too many QPACK instructions: http3 flood detected");
}

/* Instructions that insert nothing count once for each piece; nghttp3 takes 128 KB of them between field sections. */
void h3_qpack_read_encoder(struct h3_session *session, struct str data)
{
    uint64_t before = nghttp3_qpack_decoder_get_icnt(session->decoder);
    if (nghttp3_qpack_decoder_read_encoder(session->decoder, (const uint8_t *)data.ptr, data.len) < 0) {
        h3_fail(session, NGHTTP3_QPACK_ENCODER_STREAM_ERROR, "sent an invalid QPACK encoder instruction");
        return;
    }
    charge_insertions(session, MAX(nghttp3_qpack_decoder_get_icnt(session->decoder) - before, 1));
    send_instructions(session);
    struct list freed = {0};
    LIST_FOR(stream, &session->blocked, struct h3_stream, blocked) {
        if (!is_waiting(stream)) {
            link_remove(&stream->blocked);
            list_append(&freed, &stream->blocked);
        }
    }
    for (struct h3_stream *stream; (stream = LIST_FIRST_ITEM(&freed, struct h3_stream, blocked));) {
        link_remove(&stream->blocked);
        quic_stream_resume(&stream->quic);
    }
}

/* Nothing that weir sends needs acknowledging, which leaves only cancellations. */
void h3_qpack_read_decoder(struct h3_stream *stream, struct str data)
{
    for (size_t i = 0; i < data.len; i++) {
        uint8_t byte = (uint8_t)data.ptr[i];
        if (!stream->in_instruction && (byte & INSTRUCTION_MASK) != CANCELLATION)
            h3_fail(stream->session, NGHTTP3_QPACK_DECODER_STREAM_ERROR, "sent an invalid QPACK decoder instruction");
        else if (!stream->in_instruction)
            h3_charge_chore(stream->session);
        stream->in_instruction = stream->in_instruction ? byte & CONTINUES : (byte & PREFIX_MASK) == PREFIX_MASK;
    }
}

static void end_block(struct h3_stream *stream)
{
    if (stream->block)
        nghttp3_qpack_stream_context_del(stream->block);
    stream->block = NULL;
    link_remove(&stream->blocked);
}

void h3_qpack_cancel(struct h3_stream *stream)
{
    struct h3_session *session = stream->session;
    end_block(stream);
    if (!session->decoder || quic_is_closing(session->conn))
        return;
    if (nghttp3_qpack_decoder_cancel_stream(session->decoder, stream->quic.id) != 0)
        h3_fail(session, NGHTTP3_H3_EXCESSIVE_LOAD, "abandoned too many streams");
    send_instructions(session);
}

/* As in HTTP/2, one of large_client_header_buffers bounds a name or value, and all of them bound the section. */
static bool take_field(struct h3_stream *stream, nghttp3_qpack_nv *field)
{
    struct str name = str_of_shared(field->name), value = str_of_shared(field->value);
    size_t longest = http_core_conf(stream->r->ctx.server)->large_client_header_buffers.size;
    bool fits = MAX(name.len, value.len) <= longest && pseudo_field(&stream->message, stream->r, name, value);
    budget_earn(&stream->session->insertions, INSERTIONS_PER_FIELD);
    nghttp3_rcbuf_decref(field->name);
    nghttp3_rcbuf_decref(field->value);
    return fits;
}

static enum h3_progress fail_block(struct h3_session *session, bool is_too_large)
{
    if (is_too_large)
        h3_fail(session, NGHTTP3_H3_EXCESSIVE_LOAD, "sent too large header");
    else
        h3_fail(session, NGHTTP3_QPACK_DECOMPRESSION_FAILED, "sent an invalid field section");
    return BLOCK_FAILED;
}

enum h3_progress h3_qpack_read_block(struct h3_stream *stream, struct str *data, bool is_all)
{
    struct h3_session *session = stream->session;
    if (!stream->block && nghttp3_qpack_stream_context_new(&stream->block, stream->quic.id, nghttp3_mem_default()) != 0)
        abort();
    while (!link_is_listed(&stream->blocked)) {
        nghttp3_qpack_nv field;
        uint8_t flags = 0;
        nghttp3_ssize taken = nghttp3_qpack_decoder_read_request(session->decoder, stream->block, &field, &flags,
                                                                 (const uint8_t *)data->ptr, data->len, is_all);
        if (taken < 0)
            return fail_block(session, taken == NGHTTP3_ERR_QPACK_HEADER_TOO_LARGE);
        *data = str_drop(*data, (size_t)taken);
        if (flags & NGHTTP3_QPACK_DECODE_FLAG_EMIT && !take_field(stream, &field))
            return fail_block(session, true);
        if (flags & NGHTTP3_QPACK_DECODE_FLAG_FINAL) {
            end_block(stream);
            send_instructions(session);
            return BLOCK_COMPLETE;
        }
        if (flags & NGHTTP3_QPACK_DECODE_FLAG_BLOCKED && is_all && !data->len)
            return fail_block(session, false); /* it would wait for entries that it has no line to use */
        if (flags & NGHTTP3_QPACK_DECODE_FLAG_BLOCKED)
            list_append(&session->blocked, &stream->blocked);
        else if (!(flags & NGHTTP3_QPACK_DECODE_FLAG_EMIT))
            return BLOCK_INCOMPLETE;
    }
    return BLOCK_WAITING;
}

bool h3_qpack_write(struct chain *out, struct pool *pool, pseudo_fields fields)
{
    nghttp3_nv room[FIELDS_ON_STACK];
    nghttp3_nv *list = fields.count <= COUNT_OF(room) ? room : POOL_ARRAY(pool, nghttp3_nv, fields.count);
    for (size_t i = 0; i < fields.count; i++) {
        const struct pseudo_field *field = &fields.items[i];
        list[i] =
            (nghttp3_nv){(const uint8_t *)field->name.ptr, (const uint8_t *)(field->value.ptr ? field->value.ptr : ""),
                         field->name.len, field->value.len};
    }
    if (!encoder.lib && nghttp3_qpack_encoder_new(&encoder.lib, 0, nghttp3_mem_default()) != 0)
        abort();
    nghttp3_buf_reset(&encoder.prefix);
    nghttp3_buf_reset(&encoder.lines);
    if (nghttp3_qpack_encoder_encode(encoder.lib, &encoder.prefix, &encoder.lines, &encoder.instructions, 0, list,
                                     fields.count) != 0) {
        h3_qpack_thread_end();
        return false;
    }
    char buffer[2 * H3_LONGEST_FRAME_HEAD];
    struct text head = TEXT_ON(buffer, NULL);
    text_h3_number(&head, H3_HEADERS);
    text_h3_number(&head, nghttp3_buf_len(&encoder.prefix) + nghttp3_buf_len(&encoder.lines));
    text_add(&head, str_of_buffer(&encoder.prefix));
    chain_copy(out, text_str(&head));
    chain_copy(out, str_of_buffer(&encoder.lines));
    return true;
}

void h3_qpack_thread_end(void)
{
    if (!encoder.lib)
        return;
    nghttp3_qpack_encoder_del(encoder.lib);
    nghttp3_buf_free(&encoder.prefix, nghttp3_mem_default());
    nghttp3_buf_free(&encoder.lines, nghttp3_mem_default());
    nghttp3_buf_free(&encoder.instructions, nghttp3_mem_default());
    memset(&encoder, 0, sizeof(encoder));
}
