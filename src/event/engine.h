/* Between the loop, its connections and the two I/O engines. For src/event/ alone. */
#pragma once

#include "event/conn.h"

struct watch {
    int fd;
    unsigned events;
    watch_handler *handler; /* NULL once stopped */
    void *owner;
    bool exclusive; /* wake one loop, not all */
    unsigned armed; /* the events that the kernel has been asked for */
    bool cancelling;
    struct defer release;
};

struct acceptor {
    int fd;
    accept_handler *handler;
    void (*done)(void *owner);
    void *owner;
    bool armed, stopped;
    struct watch *watch;
    struct defer release;
};

/* Each function works on the calling thread's instance. */
struct engine {
    const char *name;
    bool (*open)(void);
    void (*close)(void);
    /* Waits for at most `ms`, or for ever if that is negative, updates the clock, and dispatches events. */
    void (*wait)(int ms);

    /* Brings the kernel in line with the watch. After a stop, it calls watch_release() when it is through with it. */
    void (*update_watch)(struct watch *watch);
    /* Optional: the same for an acceptor, which is otherwise built on a watch. */
    void (*update_acceptor)(struct acceptor *acceptor);

    void (*add_conn)(struct conn *conn);
    /* Optional: the connection's needs have changed; see conn_wants_input(), `blocked` and `bulk`. */
    void (*update_conn)(struct conn *conn);
    /* Optional: sends the memory at the front of `queue` with the turn's other writes, then calls conn_on_sent(). */
    void (*send)(struct conn *conn, const struct chain *queue);
    /* The connection is closed. Once `pending` falls to 0, the engine calls conn_wake(). */
    void (*remove_conn)(struct conn *conn);
};

extern const struct engine epoll_engine, uring_engine;
extern _Thread_local const struct engine *loop_engine;

void watch_release(struct watch *watch);
void acceptor_release(struct acceptor *acceptor);

/* Milliseconds to the first deadline, or -1. */
int timers_next(void);
void timers_expire(void);
void timers_thread_end(void);

/* Writes the output of every connection that has some. Returns whether any is still to be written this turn. */
bool conns_flush(void);
void conns_thread_end(void);

static inline size_t conn_allowance(struct conn *conn, enum conn_direction direction)
{
    return UNLIKELY(conn->meter) ? conn->meter->allowance(conn, direction) : SIZE_MAX;
}

static inline void conn_charge(struct conn *conn, enum conn_direction direction, size_t bytes)
{
    if (UNLIKELY(conn->meter))
        conn->meter->charge(conn, direction, bytes);
}

bool conn_wants_input(const struct conn *conn);
/* Has the connection's state looked at, later in this turn. */
void conn_wake(struct conn *conn);
/* Reports an error once input that has already arrived has had its chance. */
void conn_fail_later(struct conn *conn, int error);

/* From the engines. Results are byte counts or negative errno values. */
void conn_on_readable(struct conn *conn);
void conn_on_writable(struct conn *conn);
/* Writes the layer's `wire` without calling the handler. True if all is with the kernel, and no send is in flight. */
bool conn_write_wire_now(struct conn *conn);
void conn_on_received(struct conn *conn, const char *data, ssize_t result);
void conn_on_sent(struct conn *conn, ssize_t result);

/* Between the halves of a connection. */
void conn_update_engine(struct conn *conn);
void conn_continue_input(struct conn *conn);
void conn_free_input(struct conn *conn);
void conn_input_thread_end(void);
void conn_on_connected(struct conn *conn);

/* An empty pipe from the loop's stock, and its writing end; NULL if descriptors are short. */
struct block *pipe_take(int *write_fd);
void pipes_close_spares(void);
