/* An nghttp2 session on a connection, for clients and backends alike. It belongs to one loop.
 *
 * Frames are produced once per turn. A session is freed from the top of the stack, so a role's callbacks may close
 * it or any stream. nghttp2 checks framing only; the roles check the messages. */
#pragma once

#include "core/budget.h"
#include "event/conn.h"
#include "http/h2/block.h"
#include "http/h2/conf.h"
#include "http/pseudo.h"

#include <nghttp2/nghttp2.h>

/* DATA frames wait while the connection has this much to write. */
#define H2_OUTPUT_LIMIT ((size_t)128 * 1024)

/* Embedded in a role's stream, zeroed. */
struct h2_stream {
    struct h2_session *session; /* NULL before h2_stream_attach() and after h2_stream_detach() */
    struct pool *pool;
    int32_t id; /* 0 until a request to a backend is sent */
    size_t chunk_size;
    pseudo_fields head, trailers;
    struct chain out;
    bool last;       /* nothing follows `out` and `trailers` */
    bool head_sent;  /* the final head, that is */
    bool feeding;    /* nghttp2 is taking DATA from `out` */
    bool fed;        /* and has been told that this is all for now */
    bool end_queued; /* nghttp2 has the frame that ends the stream */
    bool end_sent, peer_ended;
    struct link link;   /* in `streams` */
    struct link queued; /* in `heads` */
    struct link news;
};

struct h2_session;

struct h2_role {
    bool is_server;
    /* Optional: a whole header block has come for stream `id`, and nghttp2 has yet to see it. */
    void (*before_block)(struct h2_session *session, int32_t id);
    /* Returns the stream that takes the block's fields, or NULL to drop them. `stream` is the frame's, or NULL. */
    struct h2_stream *(*on_block)(struct h2_session *session, struct h2_stream *stream, const nghttp2_frame *frame);
    void (*on_field)(struct h2_stream *stream, const nghttp2_frame *frame, struct str name, struct str value);
    void (*on_bytes)(struct h2_stream *stream, struct str bytes);
    /* A frame has been received or produced. `stream` may be NULL. */
    void (*on_received)(struct h2_session *session, struct h2_stream *stream, const nghttp2_frame *frame);
    void (*on_sent)(struct h2_session *session, struct h2_stream *stream, const nghttp2_frame *frame);
    /* Optional: a frame will never be sent; a received one has broken its stream. */
    void (*on_unsent)(struct h2_session *session, const nghttp2_frame *frame);
    void (*on_invalid)(struct h2_session *session, int32_t id);
    /* The stream is over for nghttp2. The role detaches it. */
    void (*on_closed)(struct h2_stream *stream, uint32_t code);
    /* After the turn's frames: for each stream that sent some or had h2_stream_wake(), then for the session. */
    void (*on_news)(struct h2_stream *stream);
    void (*after_frames)(struct h2_session *session);
    /* Neither side has more to say. The role detaches every stream and calls h2_session_close(). */
    void (*on_over)(struct h2_session *session);
    void (*on_settings_timeout)(struct h2_session *session);
    void (*destroy)(struct h2_session *session);
};

/* Embedded in a role's connection, zeroed. */
struct h2_session {
    const struct h2_role *role;
    nghttp2_session *lib;
    struct conn *conn; /* NULL once closed */
    struct list streams;
    size_t stream_count;
    struct h2_block_limits limits;
    size_t output_limit, padding;
    char fault[96]; /* what the peer did wrong, to follow "client " or "upstream "; or empty */
    uint32_t fault_code;
    bool greeted;       /* the peer's first frame has come */
    bool acknowledged;  /* the peer has applied weir's settings */
    bool block_pending; /* part of a header block has come */

    /* The rest is for session.c, input.c and output.c. */
    struct defer flush;
    struct timer settings_timer;
    struct budget chores;
    struct list heads, news;
    struct h2_stream *reading;
    size_t frame_left;
    bool owes_no_ack, terminated;
};

struct h2_start {
    const struct h2_tuning *tuning;
    size_t stream_window, connection_window;
    bool accepts_push;
};

/* Queues the opening frames. Set `padding` before, and `limits` before any input. */
void h2_session_start(struct h2_session *session, const struct h2_role *role, struct conn *conn,
                      const struct h2_start *start);
/* Has frames produced later in this turn. */
void h2_session_wake(struct h2_session *session);
/* Reads no more, and ends the session with a GOAWAY of this code. */
void h2_session_fail(struct h2_session *session, uint32_t code, const char *format, ...) PRINTF(3, 4);
/* Sends a GOAWAY after which the streams up to `last_id` go on. */
void h2_session_goaway(struct h2_session *session, int32_t last_id);
/* Forgets the connection, which the caller has closed or given up. `destroy` follows. */
void h2_session_close(struct h2_session *session);

/* Applies *_cipher_block_list to a connection that is through its handshake, if it has one. */
bool h2_session_cipher_is_allowed(const struct conn *conn, const struct h2_tuning *tuning);

static inline bool h2_session_has_failed(const struct h2_session *session)
{
    return session->fault[0] != '\0';
}

/* For the connection's on_data and on_drain. */
size_t h2_session_receive(struct h2_session *session, struct str data);
void h2_session_drained(struct h2_session *session);

/* Set `id` first, if the stream is open already. */
void h2_stream_attach(struct h2_stream *stream, struct h2_session *session, struct pool *pool);
/* Drops what is unsent; no callback follows. The functions below do nothing to a detached stream. */
void h2_stream_detach(struct h2_stream *stream);

/* The strings of these fields are not copied: they must last until the stream is detached. */
void h2_stream_send_interim(struct h2_stream *stream, pseudo_fields fields);
void h2_stream_send_head(struct h2_stream *stream, pseudo_fields fields);
/* Takes all of `body`. Either pointer may be NULL, and `trailers` counts only with `last`. */
void h2_stream_send_body(struct h2_stream *stream, struct chain *body, bool last, const struct fields *trailers);
/* Returns the promised stream's id, or a negative number. These strings are copied. */
int32_t h2_stream_promise(struct h2_stream *stream, pseudo_fields fields);
void h2_stream_reset(struct h2_stream *stream, uint32_t code);
/* Lets the peer send so many more bytes. */
void h2_stream_consume(struct h2_stream *stream, size_t len);
void h2_stream_wake(struct h2_stream *stream);

/* Between session.c, input.c and output.c. */
void h2_input_callbacks(nghttp2_session_callbacks *callbacks);
void h2_output_callbacks(nghttp2_session_callbacks *callbacks, bool pads);
void h2_output_produce(struct h2_session *session);

static inline struct h2_stream *h2_stream_find(const struct h2_session *session, int32_t id)
{
    return id ? nghttp2_session_get_stream_user_data(session->lib, id) : NULL;
}

static inline void h2_session_earn(struct h2_session *session, const nghttp2_frame *frame)
{
    if (frame->hd.type <= NGHTTP2_HEADERS && frame->hd.length)
        budget_earn_chores(&session->chores, frame->hd.length);
}
