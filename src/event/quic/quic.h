/* QUIC connections and their streams, as an application protocol sees them. All of it belongs to one loop.
 *
 * A connection holds no cycle once its handshake is over. No function here calls the protocol back, but for
 * quic_stream_resume(); packets are written once per turn. */
#pragma once

#include "event/tls/tls.h"

struct ngtcp2_conn;
struct quic_conn;

/* From 0, which is served first. */
enum { QUIC_URGENCIES = 9 };

/* The protocol's own stream starts with one. It is zeroed at first, and freed after on_stream_end(). */
struct quic_stream {
    struct quic_conn *conn;
    int64_t id;
    struct chain out; /* memory and files; call quic_stream_flush() after adding to it */
    uint64_t sent;
    bool has_sent_end;

    /* The rest is for src/event/quic/ alone. */
    struct chain ready;     /* from `out`, in memory */
    struct chain in_flight; /* sent and not acknowledged */
    struct chain held;      /* input that the protocol has not taken */
    size_t uncredited;      /* input whose window has not reopened */
    uint64_t abort_code;
    uint8_t urgency;
    bool is_sequential, is_blocked;
    bool output_ends, output_is_over, input_has_ended, input_is_over;
    bool aborts, has_failed;
    struct link link, queued, news;
};

/* What a connection keeps from the configuration that it began under. Times are in milliseconds. */
struct quic_limits {
    uint64_t streams, one_way_streams;
    size_t stream_window, connection_window;
    size_t widest_stream_window, widest_connection_window;
    uint64_t handshake_timeout, idle_timeout;
};

struct quic_protocol {
    size_t stream_size;
    tls_alpn_offer *offer;
    struct quic_limits (*limits)(const struct scope *default_server);

    /* The client may be served: returns the connection's owner. Only then do the calls below begin. */
    void *(*on_open)(struct quic_conn *conn, struct client *client);
    /* Returns how many bytes it took; the rest, and the end, wait for quic_stream_resume(). With `last`, `data` may
     * be empty. What it takes counts against the window until quic_stream_credit(). */
    size_t (*on_data)(void *owner, struct quic_stream *stream, struct str data, bool last);
    /* The client has abandoned either direction, or a file of the output could not be read. */
    void (*on_abandoned)(void *owner, struct quic_stream *stream);
    /* After the packets of a turn in which the stream was flushed or some of its output was sent, and at times besides.
     */
    void (*on_sent)(void *owner, struct quic_stream *stream);
    /* For every stream, even one that it has not heard of. */
    void (*on_stream_end)(void *owner, struct quic_stream *stream);
    /* Finish what is in progress, then quic_finish(). */
    void (*on_drain_notice)(void *owner);
    /* The last call, after every stream's end. */
    void (*on_close)(void *owner);
};

/* For struct service. */
void *quic_listen(int fd, struct listener *listener, const struct quic_protocol *protocol);
void quic_stop_listening(void *endpoint);

/* Closes later in this turn with an application's error code. `reason` is static, and the client is told it. */
void quic_close(struct quic_conn *conn, uint64_t code, const char *reason);
/* The same once the client has acknowledged all output, or has stopped acknowledging. */
void quic_finish(struct quic_conn *conn, uint64_t code);
bool quic_is_closing(const struct quic_conn *conn);
/* While it is set, a connection on which nothing is said does not time out if the client answers. */
void quic_keep_alive(struct quic_conn *conn, bool wanted);

/* A stream that only weir sends on; NULL if the client allows no more. */
struct quic_stream *quic_stream_open(struct quic_conn *conn);
/* One that the client has opened and that has not ended, or NULL. */
struct quic_stream *quic_stream_find(const struct quic_conn *conn, int64_t id);

static inline bool quic_stream_is_two_way(const struct quic_stream *stream)
{
    return !(stream->id & 2);
}

/* Has `out` sent; with `last`, the end follows it. */
void quic_stream_flush(struct quic_stream *stream, bool last);

/* Bytes not yet sent; 1 if only the end is left. */
static inline size_t quic_stream_backlog(const struct quic_stream *stream)
{
    size_t len = stream->out.len + stream->ready.len;
    return len ? len : stream->output_ends && !stream->has_sent_end;
}

/* Whether it only waits its turn: it has a window, and the client has acknowledged some response in the last `ms`. */
bool quic_stream_awaits_turn(const struct quic_stream *stream, uint64_t ms);
/* Streams of one urgency take turns, but a sequential one keeps its turn while it has output. */
void quic_stream_prioritize(struct quic_stream *stream, unsigned urgency, bool is_sequential);

/* Lets the client send `len` more bytes. */
void quic_stream_credit(struct quic_stream *stream, size_t len);
/* Offers held input again, at once. Not from the same stream's on_data. */
void quic_stream_resume(struct quic_stream *stream);
/* Discards further input, and asks the client to stop sending. */
void quic_stream_stop_reading(struct quic_stream *stream, uint64_t code);
/* The same, and resets the output after this turn's packets. */
void quic_stream_abort(struct quic_stream *stream, uint64_t code);
