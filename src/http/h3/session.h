/* A client's HTTP/3 connection and its streams, as the files of this folder share them. All of it is per loop.
 *
 * nghttp3 does the header compression. Its connection object is not used, because that ends the whole connection
 * over one malformed request, where nginx and weir's HTTP/2 answer 400. */
#pragma once

#include "core/budget.h"
#include "event/quic/quic.h"
#include "http/core.h"
#include "http/h3/frame.h"
#include "http/pseudo.h"
#include "http/transport.h"

#include <nghttp3/nghttp3.h>

#define H3_TABLE_SIZE 4096 /* of a client's QPACK dynamic table */

struct h3_conf {
    bool enabled, hq;
    int64_t max_streams;
    size_t stream_buffer_size;
    struct h3_window {
        size_t stream, connection; /* 0 when not given */
    } window, max_window;
};

MODULE_CONF(http_v3, struct h3_conf)

/* It holds no cycle, and copies what it needs from each one that becomes current. */
struct h3_session {
    struct quic_conn *conn;
    struct client *client;
    bool is_hq;   /* HTTP/0.9, with no frames and no control streams */
    bool leaving; /* GOAWAY has been said */
    struct budget resets, chores;
    unsigned streams;  /* two-way ones that have begun and not ended */
    unsigned requests; /* those of them that have a request */
    int64_t next_id;   /* above every request stream that has been taken */
    struct timer idle_timer;

    struct quic_stream *control, *acknowledgements; /* weir's control and QPACK decoder streams */
    unsigned roles_taken;                           /* by the client's one-way streams, a bit each */
    bool has_settings;
    uint64_t max_push_id, last_goaway;
    nghttp3_qpack_decoder *decoder;
    struct list blocked;      /* streams that wait for the dynamic table */
    struct budget insertions; /* into that table; fields earn them */
    size_t most_unsent;       /* on `acknowledgements` */

    /* From the cycle with this generation. */
    uint64_t generation;
    const struct binding *binding; /* NULL once the address, or the protocol on it, is gone */
    uint64_t header_timeout, idle_timeout;
};

/* The first four are the types that one-way streams begin with. */
enum h3_role { ROLE_CONTROL, ROLE_PUSH, ROLE_ENCODER, ROLE_DECODER };
enum h3_stage { STAGE_NEW, STAGE_HEAD, STAGE_BODY, STAGE_TRAILERS, STAGE_AFTER_TRAILERS, STAGE_OVER };

struct h3_stream {
    struct quic_stream quic;
    struct h3_session *session; /* NULL until something has come */
    struct h3_reader reader;
    struct text collected; /* a control frame on the heap, or HTTP/0.9's request line in the request's pool */

    /* On a one-way stream. */
    bool has_role, in_instruction;
    enum h3_role role;

    /* On a request stream. */
    enum h3_stage stage;
    struct http_request *r; /* NULL once the request has ended */
    struct pseudo_request message;
    nghttp3_qpack_stream_context *block; /* while one is being read */

    struct link blocked;
    struct defer body_news; /* the reader hears once of a turn's packets */
    struct timer read_timer, send_timer;
    size_t untaken;   /* body bytes that have come, and whose window has not reopened */
    uint64_t framing; /* output that is not body */
    bool wants_body, has_priority, had_sound_head;
};

extern const struct quic_protocol h3_protocol;
extern const struct http_transport h3_transport;

static inline struct h3_stream *h3_stream_of(struct quic_stream *stream)
{
    return CONTAINER_OF(stream, struct h3_stream, quic);
}

/* session.c */

/* Logs "client `fault`", and closes the connection. `fault` is static. */
void h3_fail(struct h3_session *session, uint64_t code, const char *fault);
/* Catches up with cycle_current. Returns whether the client may still make requests. */
bool h3_refresh(struct h3_session *session);
bool h3_is_enabled(const struct h3_session *session, const struct scope *server);
/* Takes no further request. */
void h3_leave(struct h3_session *session);
/* After `requests` or `streams` has changed. */
void h3_note_activity(struct h3_session *session);
void h3_charge_reset(struct h3_session *session);
/* For a frame that carries no part of a request. */
void h3_charge_chore(struct h3_session *session);

/* control.c */

void h3_control_open(struct h3_session *session, const struct scope *server);
void h3_control_goaway(struct h3_session *session);
/* Takes all that comes on a one-way stream. */
void h3_control_read(struct h3_stream *stream, struct str data, bool last);
/* A one-way stream of either side has been closed or abandoned. */
void h3_control_lost(struct h3_session *session, struct h3_stream *stream);
/* Applies the value of a Priority field (RFC 9218); an absent one lets the stream take turns with others. */
void h3_prioritize(struct h3_stream *stream, struct str value);

/* qpack.c */

void h3_qpack_open(struct h3_session *session, size_t max_streams);
void h3_qpack_close(struct h3_session *session);
void h3_qpack_read_encoder(struct h3_session *session, struct str data);
void h3_qpack_read_decoder(struct h3_stream *stream, struct str data);

enum h3_progress { BLOCK_INCOMPLETE, BLOCK_COMPLETE, BLOCK_WAITING, BLOCK_FAILED };

/* Takes what it can of a HEADERS frame from `data`, and gives its fields to pseudo_field(). A stream that is left
 * waiting is resumed when the table has caught up. */
enum h3_progress h3_qpack_read_block(struct h3_stream *stream, struct str *data, bool is_all);
/* The stream will not be read to its end. */
void h3_qpack_cancel(struct h3_stream *stream);
/* Appends a HEADERS frame. Returns false if it cannot be encoded. */
bool h3_qpack_write(struct chain *out, struct pool *pool, pseudo_fields fields);
void h3_qpack_thread_end(void);

/* request.c */

size_t h3_request_read(struct h3_stream *stream, struct str data, bool last);
/* For a stream that will never have a request. */
void h3_request_refuse(struct h3_stream *stream, uint64_t code);
/* Starts the request, or fails it with `status`. */
void h3_request_start(struct h3_stream *stream, unsigned status);
/* Keeps client_body_timeout. */
void h3_request_watch_body(struct h3_stream *stream);
/* Parts the stream from its request, which has ended or is to be told that its client has gone. */
void h3_request_forget(struct h3_stream *stream, uint64_t code, bool is_complete);
/* Does both, if it has a request. */
void h3_request_drop(struct h3_stream *stream, uint64_t code, unsigned status);
void h3_request_time_out(struct h3_stream *stream);

/* response.c */

void h3_response_sent(struct h3_stream *stream);

/* hq.c */

void h3_hq_read(struct h3_stream *stream, struct str data, bool last);
