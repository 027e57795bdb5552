/* A TCP connection or a client's run of datagrams, from its first checks to its log line. It belongs to one loop,
 * and keeps the cycle that it began with. */
#pragma once

#include "event/listen.h"

struct stream_session {
    struct context ctx;
    const struct binding *binding; /* NULL without a client, as for a probe */
    struct conn *conn;             /* NULL for UDP, and once it has ended */
    struct udp_socket *socket;     /* NULL for TCP, and once it has ended */
    struct link udp_link;          /* in that socket's list */
    struct str udp_key;            /* absent when the client's datagrams no longer come here */
    bool ended;
    bool has_preread; /* a preread hook has waited for the client's bytes */

    /* For the content handler to set. */
    void *content;
    void (*on_datagram)(struct stream_session *s, struct str data);
    void (*on_end)(struct stream_session *s); /* stop, and complete the figures for the log */

    struct defer disposal;
};

/* A session runs the modules' shared steps for POST_READ, PREACCESS and ACCESS, shakes hands, prereads, and goes to
 * its server's handler. When a name chooses another server, that one's checks run as well. LOG comes last. */
struct stream_hooks {
    /* As a shared step, and before those of its phase. No step may return STEP_TAKEN. */
    int (*phases[PHASE_COUNT])(struct stream_session *s);
    /* TCP only: looks at all that the client has sent, at first nothing. STEP_TAKEN waits for more. */
    int (*preread)(struct stream_session *s, struct str data);
};

/* Serves a session, and sees to it that stream_end() is called. Its connection is paused. */
typedef void stream_handler(struct stream_session *s);

struct stream_core_conf {
    stream_handler *handler;
    size_t preread_buffer_size;
    uint64_t preread_timeout, proxy_protocol_timeout;
    bool tcp_nodelay;
};

MODULE_CONF(stream_core, struct stream_core_conf)

/* In a setter: makes this the server's handler. */
void stream_set_handler(struct conf *cf, stream_handler *handler);

/* Reads the address of proxy_pass or pass, which has no URI. Returns NULL, or what is wrong. */
const char *stream_parse_target(struct endpoint *endpoint, struct str text);

static inline struct stream_session *stream_session_of(struct context *ctx)
{
    return CONTAINER_OF(ctx, struct stream_session, ctx);
}

/* A context for variables and logs, with no connection behind it. context_close() ends it. */
struct context *stream_open_context(struct cycle *cycle, const struct scope *server, struct client *client);

/* A session in cycle_current. It takes over the reference to `client`. */
struct stream_session *stream_open(struct client *client, const struct binding *binding);

/* These two return false if they have ended the session. */
bool stream_check(struct stream_session *s);
/* Moves the session to the server of this name, if there is one. */
bool stream_choose_server(struct stream_session *s, struct str name);

/* Asks the preread hooks; returns as they do. */
int stream_preread(struct stream_session *s, struct str data);
void stream_serve(struct stream_session *s);

/* Logs the session and lets the client go, once what is queued for it is written. It may be called twice, and the
 * memory stays until the present callback has returned. */
void stream_end(struct stream_session *s, unsigned status);
/* The same, dropping what is queued. */
void stream_abort(struct stream_session *s, unsigned status);
/* Ends it without the LOG phase, and leaves its connection and its client to the caller. */
void stream_give_up(struct stream_session *s);

/* Closes either side's connection such that what was written to it arrives. */
void stream_finish_conn(struct conn *conn);
/* Applies `tcp_nodelay off` to either side's connection. */
void stream_tune_conn(const struct stream_session *s, const struct conn *conn);

/* The finish hook that lists the modules' handlers. */
void stream_list_handlers(struct conf *cf);
