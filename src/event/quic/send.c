/* Fills packets from the streams' chains, in the order of their urgency. */
#include "event/quic/connection.h"

#include <errno.h>

enum { SPANS_PER_PACKET = 8, LOAD_SIZE = 16 << 10 };

/* Sent bytes are kept until they are acknowledged, so a client that withholds that must not get more for ever. */
#define MOST_IN_FLIGHT ((size_t)16 << 20)

/* One packet in the making. */
struct packet {
    uint8_t *room;
    struct addr local, remote;
    ngtcp2_path path;
    ngtcp2_tstamp now;
};

static void prepare(struct packet *packet, ngtcp2_tstamp now)
{
    *packet = (struct packet){.now = now};
    packet->path = quic_path(&packet->local, &packet->remote);
}

/* ngtcp2 has written the addresses, but put their lengths in the path. */
static void take_path(struct packet *packet)
{
    packet->local.len = packet->path.local.addrlen;
    packet->remote.len = packet->path.remote.addrlen;
}

/* In pieces that are still in the processor's cache when they are encrypted. */
static bool load(struct quic_stream *stream)
{
    if (stream->ready.len >= QUIC_MAX_PACKET || chain_load(&stream->ready, &stream->out, LOAD_SIZE))
        return true;
    client_log(stream->conn->client, LEVEL_CRIT, errno, "sending response to client", "reading a file failed");
    quic_stream_fail(stream);
    return false;
}

static struct quic_stream *next_stream(struct quic_conn *conn)
{
    if (conn->in_flight >= MOST_IN_FLIGHT || !ngtcp2_conn_get_max_data_left(conn->lib))
        return NULL;
    for (struct list *queue = conn->queues; queue < conn->queues + QUIC_URGENCIES; queue++) {
        for (struct quic_stream *stream; (stream = LIST_FIRST_ITEM(queue, struct quic_stream, queued));) {
            if (!quic_allowance(conn, CONN_WRITE))
                return NULL;
            if (load(stream))
                return stream;
        }
    }
    return NULL;
}

/* Unlike chain_move(), it never copies: ngtcp2 points at these very bytes. */
static void keep_in_flight(struct quic_stream *stream, size_t len)
{
    struct chain *kept = &stream->in_flight;
    stream->sent += len;
    stream->conn->in_flight += len;
    while (len) {
        const struct span *next = stream->ready.first;
        size_t part = MIN(len, next->len);
        if (kept->last && kept->last->block == next->block && kept->last->ptr + kept->last->len == next->ptr) {
            kept->last->len += part;
            kept->len += part;
        } else {
            chain_add_memory(kept, next->block, str_of(next->ptr, part));
        }
        chain_drop(&stream->ready, part);
        len -= part;
    }
}

static void note_sent(struct quic_stream *stream, size_t len, bool with_end)
{
    keep_in_flight(stream, len);
    quic_charge(stream->conn, CONN_WRITE, len);
    stream->has_sent_end = with_end;
    if (!stream->is_sequential && stream->ready.len < QUIC_MAX_PACKET) /* a turn is one piece */
        link_remove(&stream->queued);
    quic_stream_schedule(stream);
    quic_stream_add_news(stream);
}

static ngtcp2_ssize add_stream(struct quic_stream *stream, struct packet *packet)
{
    ngtcp2_vec parts[SPANS_PER_PACKET];
    size_t count = 0, len = 0;
    for (const struct span *span = stream->ready.first; span && count < COUNT_OF(parts); span = span->next) {
        parts[count++] = (ngtcp2_vec){(uint8_t *)span->ptr, span->len};
        len += span->len;
    }
    bool ends = stream->output_ends && !stream->out.len && len == stream->ready.len;
    uint32_t flags = NGTCP2_WRITE_STREAM_FLAG_MORE | (ends ? NGTCP2_WRITE_STREAM_FLAG_FIN : 0);
    ngtcp2_ssize taken = -1;
    ngtcp2_ssize result =
        ngtcp2_conn_writev_stream(stream->conn->lib, &packet->path, NULL, packet->room, QUIC_MAX_PACKET, &taken, flags,
                                  stream->id, parts, count, packet->now);
    if (result == NGTCP2_ERR_STREAM_DATA_BLOCKED) {
        stream->is_blocked = true;
        quic_stream_schedule(stream);
    } else if (result == NGTCP2_ERR_STREAM_SHUT_WR || result == NGTCP2_ERR_STREAM_NOT_FOUND) {
        quic_stream_fail(stream);
    } else {
        if (taken >= 0)
            note_sent(stream, (size_t)taken, ends && (size_t)taken == len);
        return result;
    }
    return NGTCP2_ERR_WRITE_MORE;
}

/* Returns its length, 0 if nothing may be sent, or an error. */
static ngtcp2_ssize write_packet(struct quic_conn *conn, struct packet *packet)
{
    for (struct quic_stream *stream; (stream = next_stream(conn));) {
        ngtcp2_ssize result = add_stream(stream, packet);
        if (result != NGTCP2_ERR_WRITE_MORE)
            return result;
    }
    return ngtcp2_conn_write_pkt(conn->lib, &packet->path, NULL, packet->room, QUIC_MAX_PACKET, packet->now);
}

void quic_send(struct quic_conn *conn, ngtcp2_tstamp now)
{
    size_t quantum = ngtcp2_conn_get_send_quantum(conn->lib), written = 0;
    size_t usual_size = ngtcp2_conn_get_path_max_tx_udp_payload_size(conn->lib);
    struct packet packet;
    prepare(&packet, now);
    while ((packet.room = quic_endpoint_reserve(conn->endpoint, &conn->turn))) {
        ngtcp2_ssize len = write_packet(conn, &packet);
        if (len < 0)
            quic_conn_fail(conn, (int)len);
        if (len <= 0)
            break;
        take_path(&packet);
        /* A larger packet probes the path, and its loss must not take others along. */
        quic_endpoint_commit(conn->endpoint, &packet.remote, &packet.local, (size_t)len,
                             conn->uses_gso && (size_t)len <= usual_size);
        written += (size_t)len;
        if (written + usual_size > quantum) {
            loop_defer_to_next_turn(&conn->turn);
            break;
        }
    }
    /* Pacing by the assumed round-trip time would hold up the first response. The initial window bounds the burst. */
    if (written && !conn->handshake)
        ngtcp2_conn_update_pkt_tx_time(conn->lib, now);
}

void quic_send_close(struct quic_conn *conn)
{
    uint8_t bytes[QUIC_MAX_PACKET];
    struct packet packet;
    prepare(&packet, quic_now());
    ngtcp2_ssize len = ngtcp2_conn_write_connection_close(conn->lib, &packet.path, NULL, bytes, sizeof(bytes),
                                                          &conn->error, packet.now);
    if (len <= 0)
        return;
    conn->farewell = str_of(memcpy(memory_raw((size_t)len), bytes, (size_t)len), (size_t)len);
    take_path(&packet);
    quic_endpoint_send(conn->endpoint, &packet.remote, &packet.local, conn->farewell);
}
