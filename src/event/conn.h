/* A byte-stream connection, the same on both engines and with or without TLS. It belongs to one loop.
 *
 * Input is pushed to the handler as borrowed bytes. Output is appended to `out` and written once per turn.
 * A handler may close any connection at any time: the memory stays until the turn is over, and no call follows. */
#pragma once

#include "core/addr.h"
#include "core/chain.h"
#include "event/loop.h"

struct conn;

struct conn_handler {
    /* Returns how many bytes it took. The rest is offered again: at once if some were taken or the handler or
     * layer has changed, and otherwise joined to later input. The handler bounds what it leaves, or pauses. */
    size_t (*on_data)(struct conn *conn, struct str data);
    /* With 0, the peer has finished sending, and writing may go on. Otherwise an errno value: the connection is
     * useless and the handler closes it. ETIME is send_timeout; with EPROTO, conn_failure() says more. */
    void (*on_end)(struct conn *conn, int error);
    /* The rest are optional. */
    void (*on_ready)(struct conn *conn);   /* connected, and through the layer's handshake if it has one */
    void (*on_drain)(struct conn *conn);   /* some output has been written */
    void (*on_timeout)(struct conn *conn); /* `timer` fired */
    /* Takes bytes that came by splice; see `splice_budget`. */
    void (*on_spliced)(struct conn *conn, struct chain *bytes);
};

/* Stands between the socket and the handler, as TLS does. Its owner embeds it. */
struct conn_layer {
    const struct conn_layer_ops *ops;
    struct chain wire;   /* for the socket; call conn_flush() after adding to it outside `encode` */
    const char *failure; /* why it failed with EPROTO */
};

struct conn_layer_ops {
    void (*start)(struct conn *conn); /* the socket is connected */
    /* Takes all of `wire`, and passes on what it yields with conn_deliver(), conn_ready() and conn_fail(). */
    void (*decode)(struct conn *conn, struct str wire);
    /* Moves some of `out`, as much as suits one write, to `wire`; nothing if it is not ready to. */
    void (*encode)(struct conn *conn);
    void (*finish)(struct conn *conn);  /* all output is encoded: add the closing message to `wire` */
    void (*release)(struct conn *conn); /* the connection is closed; not under any other call of the layer's */
};

enum conn_direction { CONN_READ, CONN_WRITE, CONN_DIRECTIONS };

/* Rations the bytes on a socket. Its owner embeds it. */
struct conn_meter {
    /* How many may pass now. If none, it wakes and flushes the connection later. */
    size_t (*allowance)(struct conn *conn, enum conn_direction direction);
    void (*charge)(struct conn *conn, enum conn_direction direction, size_t bytes);
    void (*release)(struct conn *conn);
};

/* An idle client costs little more than this, so it is packed. */
struct conn {
    int fd;
    unsigned uses; /* for the owner: how many requests it has carried */
    const struct conn_handler *handler;
    void *owner;
    struct chain out;      /* call conn_flush() after adding to it */
    struct timer timer;    /* the handler's: timer_set() and timer_mute() it */
    uint64_t send_timeout; /* how long a write may make no progress; 0 for ever */
    size_t splice_budget;  /* the handler would take this many more bytes through on_spliced */
    struct conn_layer *layer;
    struct conn_meter *meter; /* or NULL */
    uint64_t sent, received;  /* on the socket */
    uint64_t born;            /* when it was opened */

    bool closed : 1, failed : 1, paused : 1, connecting : 1;
    bool input_ended : 1; /* the peer has finished sending, though the handler may not have all of it yet */

    /* The rest is for src/event/ alone. */
    bool end_reported : 1, offering : 1, reoffer : 1, readable : 1, blocked : 1, wants_shutdown : 1, shut_down : 1,
        resets : 1;
    bool receiving : 1, receive_cancelled : 1, polling : 1, awaits_room : 1, sending : 1, bulk : 1, spliced : 1,
        hung_up : 1;
    bool stash_is_wire : 1, layer_finished : 1;
    uint8_t short_reads, full_reads, input_error;
    uint16_t pending;
    int late_error; /* negated while it waits its turn */
    struct stash {
        char *ptr;
        uint32_t start, end, capacity;
    } stash;
    struct timer send_timer;
    struct link dirty;
    struct defer wake;
};

/* Takes over a connected, non-blocking socket and starts reading. */
struct conn *conn_open(int fd, const struct conn_handler *handler, void *owner);
/* The same with a meter, which may be NULL. */
struct conn *conn_open_metered(int fd, const struct conn_handler *handler, void *owner, struct conn_meter *meter);
/* For an open connection that has none. */
void conn_add_meter(struct conn *conn, struct conn_meter *meter);

/* Takes over a non-blocking socket and connects it. The outcome comes later, by on_ready or on_end.
 * Output may be queued at once. */
struct conn *conn_connect(int fd, const struct addr *addr, const struct conn_handler *handler, void *owner);

/* Input that the last handler left is offered to the new one. */
void conn_set_handler(struct conn *conn, const struct conn_handler *handler, void *owner);

/* Has `out` written at the end of the turn. */
void conn_flush(struct conn *conn);

/* Bytes not yet given to the kernel. */
static inline size_t conn_backlog(const struct conn *conn)
{
    return conn->out.len + (conn->layer ? conn->layer->wire.len : 0);
}

/* Stops and restarts on_data. While paused, the end of input is reported only if no input waits before it. */
void conn_pause(struct conn *conn);
void conn_resume(struct conn *conn);

/* Input that has been read and not taken. Valid until the handler returns. */
struct str conn_unread(const struct conn *conn);
/* Asks the kernel whether an idle connection is still open and silent. */
bool conn_is_quiet(const struct conn *conn);

/* Ends the sending direction once `out` is written. */
void conn_shutdown(struct conn *conn);
/* Closes now, dropping unwritten output. */
void conn_close(struct conn *conn);

struct conn_linger {
    uint64_t total; /* after the output is written, discard input for at most this long; 0 closes at once */
    uint64_t idle;  /* or until the peer has been silent for this long */
    bool resets;    /* end with a TCP reset, so that the peer does not take the output for complete */
};

/* Gives the connection up: it writes what is queued, lingers, and closes by itself. No call follows. */
void conn_finish(struct conn *conn, struct conn_linger linger);
/* How many connections on this loop are doing that. */
size_t conn_finishing_count(void);
/* Closes them all now. */
void conn_drop_finishing(void);

static inline const char *conn_failure(const struct conn *conn)
{
    return conn->layer ? conn->layer->failure : NULL;
}

/* When descriptors have run out: closes what this loop keeps only for speed, its spare pipes and whatever
 * `conn_spares_hook` does. */
void conn_close_spares(void);
extern _Thread_local void (*conn_spares_hook)(void);

/* For layers. */

/* Output queued so far goes out as it is; input not yet taken goes to the layer. Calls `start` if connected. */
void conn_add_layer(struct conn *conn, struct conn_layer *layer);
void conn_deliver(struct conn *conn, struct str plain);
void conn_ready(struct conn *conn);
/* 0 is the end of input. Otherwise `wire` gets one chance to be written, so that an alert goes out. */
void conn_fail(struct conn *conn, int error);
