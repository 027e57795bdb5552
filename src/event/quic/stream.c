/* Streams: their input and its windows, their acknowledgements, and their end. */
#include "event/quic/connection.h"
#include "event/tls/library.h"

static struct quic_stream *create_stream(struct quic_conn *conn, int64_t id)
{
    /* calloc() would pass over malloc()'s per-thread cache. */
    struct quic_stream *stream = memset(memory_raw(conn->protocol->stream_size), 0, conn->protocol->stream_size);
    stream->conn = conn;
    stream->id = id;
    list_append(&conn->streams, &stream->link);
    return stream;
}

static void destroy_stream(struct quic_stream *stream)
{
    struct quic_conn *conn = stream->conn;
    stream->output_is_over = stream->input_is_over = true;
    if (conn->owner)
        conn->protocol->on_stream_end(conn->owner, stream);
    ngtcp2_conn_extend_max_offset(conn->lib, stream->uncredited);
    conn->in_flight -= stream->in_flight.len;
    chain_clear(&stream->out);
    chain_clear(&stream->ready);
    chain_clear(&stream->in_flight);
    chain_clear(&stream->held);
    link_remove(&stream->link);
    link_remove(&stream->queued);
    link_remove(&stream->news);
    free(stream);
}

void quic_streams_end(struct quic_conn *conn)
{
    LIST_FOR(stream, &conn->streams, struct quic_stream, link)
        destroy_stream(stream);
}

struct quic_stream *quic_stream_open(struct quic_conn *conn)
{
    int64_t id;
    if (ngtcp2_conn_open_uni_stream(conn->lib, &id, NULL) != 0)
        return NULL;
    struct quic_stream *stream = create_stream(conn, id);
    stream->input_is_over = true;
    ngtcp2_conn_set_stream_user_data(conn->lib, id, stream);
    return stream;
}

struct quic_stream *quic_stream_find(const struct quic_conn *conn, int64_t id)
{
    LIST_FOR(stream, &conn->streams, struct quic_stream, link)
        if (stream->id == id)
            return stream;
    return NULL;
}

void quic_stream_schedule(struct quic_stream *stream)
{
    if (stream->output_is_over || stream->is_blocked || !quic_stream_backlog(stream))
        link_remove(&stream->queued);
    else if (!link_is_listed(&stream->queued))
        list_append(&stream->conn->queues[stream->urgency], &stream->queued);
}

void quic_stream_flush(struct quic_stream *stream, bool last)
{
    stream->output_ends |= last;
    if (last)
        quic_conn_note_answer(stream->conn);
    if (stream->output_is_over)
        chain_clear(&stream->out);
    quic_stream_schedule(stream);
    quic_stream_add_news(stream);
    quic_wake(stream->conn);
}

void quic_stream_prioritize(struct quic_stream *stream, unsigned urgency, bool is_sequential)
{
    stream->urgency = (uint8_t)MIN(urgency, QUIC_URGENCIES - 1);
    stream->is_sequential = is_sequential;
    link_remove(&stream->queued);
    quic_stream_schedule(stream);
}

bool quic_stream_awaits_turn(const struct quic_stream *stream, uint64_t ms)
{
    return !stream->is_blocked && clock_now() - stream->conn->acknowledged_at < ms;
}

void quic_stream_credit(struct quic_stream *stream, size_t len)
{
    struct quic_conn *conn = stream->conn;
    len = MIN(len, stream->uncredited);
    if (!len)
        return;
    stream->uncredited -= len;
    ngtcp2_conn_extend_max_offset(conn->lib, len);
    if (!stream->input_has_ended && !stream->input_is_over)
        ngtcp2_conn_extend_max_stream_offset(conn->lib, stream->id, len);
    quic_wake(conn);
}

void quic_stream_add_news(struct quic_stream *stream)
{
    if (!link_is_listed(&stream->news))
        list_append(&stream->conn->news, &stream->news);
}

/* The protocol may be reading what the stream holds, so that goes only with the turn's news. */
static void end_input(struct quic_stream *stream)
{
    stream->input_is_over = true;
    if (stream->held.len)
        quic_stream_add_news(stream);
    quic_stream_credit(stream, stream->uncredited);
}

void quic_stream_stop_reading(struct quic_stream *stream, uint64_t code)
{
    if (!stream->input_is_over && !stream->input_has_ended) {
        ngtcp2_conn_shutdown_stream_read(stream->conn->lib, 0, stream->id, code);
        quic_wake(stream->conn);
    }
    end_input(stream);
}

void quic_stream_abort(struct quic_stream *stream, uint64_t code)
{
    quic_stream_stop_reading(stream, code);
    stream->aborts = true;
    stream->abort_code = code;
    quic_stream_add_news(stream);
    quic_wake(stream->conn);
}

/* What is in flight stays until the stream ends, for ngtcp2 may still point at it. */
static void end_output(struct quic_stream *stream)
{
    stream->output_is_over = true;
    chain_clear(&stream->out);
    chain_clear(&stream->ready);
    quic_stream_schedule(stream);
}

void quic_stream_fail(struct quic_stream *stream)
{
    end_output(stream);
    stream->has_failed = true;
    quic_stream_add_news(stream);
}

void quic_streams_tell_news(struct quic_conn *conn)
{
    struct list news = {0};
    if (conn->owner)
        list_move_all(&news, &conn->news);
    for (struct quic_stream *stream; (stream = LIST_FIRST_ITEM(&news, struct quic_stream, news));) {
        link_remove(&stream->news);
        if (stream->input_is_over)
            chain_clear(&stream->held);
        if (stream->aborts) {
            end_output(stream);
            ngtcp2_conn_shutdown_stream_write(conn->lib, 0, stream->id, stream->abort_code);
            quic_wake(conn);
        } else if (stream->has_failed) {
            conn->protocol->on_abandoned(conn->owner, stream);
        } else {
            conn->protocol->on_sent(conn->owner, stream);
        }
    }
}

static bool is_heard(const struct quic_stream *stream)
{
    return stream->conn->takes_input && !stream->input_is_over && !quic_is_closing(stream->conn);
}

static size_t offer(struct quic_stream *stream, struct str data, bool last)
{
    struct quic_conn *conn = stream->conn;
    struct str allowed = str_take(data, quic_allowance(conn, CONN_READ));
    bool is_all = allowed.len == data.len;
    size_t taken = allowed.len || is_all ? conn->protocol->on_data(conn->owner, stream, allowed, last && is_all) : 0;
    quic_charge(conn, CONN_READ, taken);
    if (!is_all && taken == allowed.len) {
        conn->rate_holds_input = true;
        if (allowed.len) /* the meter wakes the connection only once it has had to refuse */
            quic_wake(conn);
    }
    stream->input_is_over |= last && taken == data.len;
    return taken;
}

void quic_stream_resume(struct quic_stream *stream)
{
    while (is_heard(stream) && (stream->held.len || stream->input_has_ended)) {
        const struct span *first = stream->held.first;
        struct str data = first ? str_of(first->ptr, first->len) : STR("");
        size_t taken = offer(stream, data, stream->input_has_ended && data.len == stream->held.len);
        chain_drop(&stream->held, taken);
        if (taken < data.len)
            return;
    }
}

/* One that has used up the allowance comes last the next time. */
void quic_streams_resume(struct quic_conn *conn)
{
    conn->rate_holds_input = false;
    LIST_FOR(stream, &conn->streams, struct quic_stream, link) {
        size_t held = stream->held.len;
        quic_stream_resume(stream);
        if (conn->rate_holds_input && stream->held.len < held) {
            link_remove(&stream->link);
            list_append(&conn->streams, &stream->link);
            return;
        }
    }
}

static int on_open(ngtcp2_conn *lib, int64_t id, void *conn)
{
    return ngtcp2_conn_set_stream_user_data(lib, id, create_stream(conn, id));
}

static int on_data(ngtcp2_conn *lib, uint32_t flags, int64_t id, uint64_t offset, const uint8_t *bytes, size_t len,
                   void *owner, void *stream_data)
{
    struct quic_conn *conn = owner;
    struct quic_stream *stream = stream_data;
    struct str data = len ? tls_bytes(bytes, len) : STR("");
    if (!stream || stream->input_is_over) {
        ngtcp2_conn_extend_max_offset(lib, len);
        return 0;
    }
    if (flags & NGTCP2_STREAM_DATA_FLAG_0RTT && conn->handshake) {
        conn->early_bytes += len;
        conn->takes_input &= conn->early_bytes <= conn->early_limit;
    }
    stream->uncredited += len;
    stream->input_has_ended = flags & NGTCP2_STREAM_DATA_FLAG_FIN;
    if (!stream->held.len && is_heard(stream))
        data = str_drop(data, offer(stream, data, stream->input_has_ended));
    if (!stream->input_is_over)
        chain_copy(&stream->held, data);
    return 0;
}

static int on_acknowledged(ngtcp2_conn *lib, int64_t id, uint64_t offset, uint64_t len, void *owner, void *stream_data)
{
    struct quic_conn *conn = owner;
    struct quic_stream *stream = stream_data;
    chain_drop(&stream->in_flight, len);
    conn->in_flight -= len;
    if (quic_stream_is_two_way(stream))
        conn->acknowledged_at = clock_now();
    return 0;
}

static int on_window(ngtcp2_conn *lib, int64_t id, uint64_t limit, void *owner, void *stream_data)
{
    struct quic_stream *stream = stream_data;
    if (stream) {
        stream->is_blocked = false;
        quic_stream_schedule(stream);
    }
    return 0;
}

static int on_reset(ngtcp2_conn *lib, int64_t id, uint64_t size, uint64_t code, void *owner, void *stream_data)
{
    struct quic_conn *conn = owner;
    struct quic_stream *stream = stream_data;
    if (!stream || stream->input_is_over)
        return 0;
    end_input(stream);
    if (conn->owner)
        conn->protocol->on_abandoned(conn->owner, stream);
    else
        quic_stream_fail(stream);
    return 0;
}

/* ngtcp2 itself replaces a stream that was never announced. */
static int on_close(ngtcp2_conn *lib, uint32_t flags, int64_t id, uint64_t code, void *owner, void *stream_data)
{
    const struct quic_conn *conn = owner;
    if (!stream_data)
        return 0;
    destroy_stream(stream_data);
    if (ngtcp2_is_bidi_stream(id) && !conn->is_finishing)
        ngtcp2_conn_extend_max_streams_bidi(lib, 1);
    return 0;
}

void quic_stream_callbacks(ngtcp2_callbacks *callbacks)
{
    callbacks->stream_open = on_open;
    callbacks->recv_stream_data = on_data;
    callbacks->acked_stream_data_offset = on_acknowledged;
    callbacks->extend_max_stream_data = on_window;
    callbacks->stream_reset = on_reset;
    callbacks->stream_close = on_close;
}
