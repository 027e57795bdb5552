/* A client's HTTP/2 connection and its streams, as the files that serve them share them. All of it is per loop. */
#pragma once

#include "http/core.h"
#include "http/h2/session.h"
#include "http/transport.h"

/* It holds no cycle, and copies what it needs from each one that becomes current. */
struct h2_server {
    struct h2_session session;
    struct client *client;
    struct budget resets;
    size_t stream_window, connection_window; /* as announced */
    int32_t last_id;                         /* of the streams that the client has begun */
    int32_t last_reset_id;                   /* up to here, frames for a closed stream may have crossed its reset */
    unsigned pushes;                         /* promised and not over */
    bool windows_are_fixed, autotunes;
    bool leaving;       /* GOAWAY has been said */
    bool block_is_late; /* client_header_timeout has passed for the block that is coming */
    enum h2_wait { WAIT_NOTHING, WAIT_BLOCK, WAIT_IDLE } wait;
    struct list stalled; /* streams with unsent output */
    bool sent_data;      /* in this turn */

    /* From the cycle with this generation. */
    uint64_t generation;
    const struct binding *binding; /* NULL once the address, or HTTP/2 on it, is gone */
    uint64_t header_timeout, idle_timeout;
    struct conn_linger linger;
    struct h2_trace trace;
};

/* It lives in its request's pool, and holds the request's memory while it is attached. */
struct h2_request {
    struct h2_stream stream;
    struct pseudo_request message;
    struct http_request *r;
    struct timer body_timer, send_timer;
    struct link stalled;
    size_t untaken; /* body bytes that have come, and whose window has not reopened */
    bool released;  /* the request has ended */
    bool had_sound_head, wants_body, moved, is_pushed;
};

static inline struct h2_server *h2_server_of(struct h2_session *session)
{
    return CONTAINER_OF(session, struct h2_server, session);
}

static inline struct h2_request *h2_request_of(struct h2_stream *stream)
{
    return CONTAINER_OF(stream, struct h2_request, stream);
}

/* server.c */

/* As h2_serve(); NULL if it has closed the connection instead. */
struct h2_server *h2_server_open(struct conn *conn, struct client *client);
/* Catches up with cycle_current. Returns whether the client may still make requests. */
bool h2_server_refresh(struct h2_server *server);
/* A request has been read: applies keepalive_requests and its kin. */
void h2_server_count(struct h2_server *server, const struct http_request *r);
/* Charges an abandoned stream to the client. */
void h2_server_charge_reset(struct h2_server *server);

/* stream.c */

/* After a successful h2_server_refresh(). */
struct h2_request *h2_request_open(struct h2_server *server, int32_t id);
/* Its head has been given to pseudo_field(). */
void h2_request_start(struct h2_request *request, bool last);
/* The stream or its connection is gone. */
void h2_request_close(struct h2_request *request);
void h2_request_on_field(struct h2_stream *stream, const nghttp2_frame *frame, struct str name, struct str value);
void h2_request_on_bytes(struct h2_stream *stream, struct str bytes);
void h2_request_on_received(struct h2_request *request, const nghttp2_frame *frame);
void h2_request_on_sent(struct h2_request *request, const nghttp2_frame *frame);
void h2_request_on_closed(struct h2_stream *stream, uint32_t code);
void h2_request_on_news(struct h2_stream *stream);
/* After the turn's frames, for a stream in `stalled`: keeps send_timeout. */
void h2_request_watch_window(struct h2_request *request);

/* push.c */

bool h2_push(struct http_request *r, struct str target);
/* Promises what http2_push and http2_push_preload name for the response that is about to go. */
void h2_push_configured(struct http_request *r);
/* The promise has been sent: makes its request. */
void h2_push_keep(struct h2_server *server, const nghttp2_push_promise *promise);

/* upgrade.c */

int h2_upgrade_handler(struct http_request *r);

/* autotune.c */

void h2_autotune_start(struct h2_server *server);
/* Fits the output limit and the connection's window to what TCP can do now. */
void h2_autotune(struct h2_server *server);

/* trace.c */

void h2_trace_frame(const struct h2_server *server, const nghttp2_frame *frame, bool sent);
void h2_trace_request(const struct h2_request *request);
void h2_trace_response(const struct h2_request *request, pseudo_fields fields);
