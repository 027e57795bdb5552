/* A connection to an HTTP/2 backend and the exchanges on it, as the files that run them share them. Per loop. */
#pragma once

#include "http/h2/client.h"
#include "http/h2/session.h"

/* A place in a per-loop table of lists. */
struct h2_member {
    struct link link;
    struct h2_set *set;
};

/* It holds no cycle. */
struct h2_backend {
    struct h2_session session;
    struct h2_member usable; /* by key, while it may take new exchanges */
    struct h2_member idle;   /* by group, while it has none */
    struct fingerprint key;
    uint64_t group;
    struct keepalive keepalive;
    struct h2_tuning tuning;
    bool accepts_push;

    struct list waiting; /* exchanges that are not streams yet */
    size_t waiting_count;
    size_t peer_limit; /* on streams; a guess until the backend's SETTINGS come */
    uint64_t uses;     /* exchanges ever given to it */
    uint64_t inputs;   /* how often it has had something to read */
    bool ready, has_settings, has_sent;
    bool in_doubt; /* it has been silent throughout an exchange, and has yet to answer an empty SETTINGS */
};

/* It lives in the request's pool. */
struct h2_exchange {
    struct h2_stream stream;
    struct exchange *x;
    struct h2_backend *backend; /* NULL once it has left */
    struct link waiting;
    uint64_t inputs_before; /* the backend's, when the exchange joined it */
    struct chain in;        /* body bytes held while it is paused */
    struct defer deliver;
    int64_t expected; /* body bytes still to come, or LENGTH_UNKNOWN */
    size_t block_size;
    struct str promised_path;
    unsigned promises;
    bool has_status, has_head, complete, paused, is_upgrade;
};

static inline struct h2_exchange *h2_exchange_of(struct h2_stream *stream)
{
    return CONTAINER_OF(stream, struct h2_exchange, stream);
}

/* backend.c */

/* Puts the exchange on a connection with room, or a new one. It may report. */
void h2_backend_join(struct h2_exchange *e);
void h2_backend_leave(struct h2_exchange *e);
/* Closes this loop's connections, which have no exchanges by now. */
void h2_backends_end(void);

/* request.c */

/* Whether the request asks for an Upgrade, which only a backend that allows extended CONNECT can grant. */
bool h2_exchange_wants_upgrade(const struct h2_exchange *e);
/* The stream is attached: sends the head, and reports the connection. */
void h2_exchange_send_head(struct h2_exchange *e);
/* Makes the 2xx that grants an extended CONNECT into the 101 that was asked for. */
void h2_exchange_accept_upgrade(struct h2_exchange *e);

/* client.c */

struct h2_stream *h2_exchange_on_block(struct h2_session *session, struct h2_stream *stream,
                                       const nghttp2_frame *frame);
void h2_exchange_on_field(struct h2_stream *stream, const nghttp2_frame *frame, struct str name, struct str value);
void h2_exchange_on_bytes(struct h2_stream *stream, struct str bytes);
void h2_exchange_on_received(struct h2_exchange *e, const nghttp2_frame *frame);
void h2_exchange_on_closed(struct h2_stream *stream, uint32_t code);
