/* The event loop of the calling thread: timers, descriptor readiness, deferred calls and messages from other
 * threads. Unless it says otherwise, a function works on the caller's own loop. The structs are embedded in
 * their owners, start zeroed, and must be stopped before their memory goes. */
#pragma once

#include "core/list.h"
#include "os/clock.h"
#include "os/thread.h"

enum engine_kind { ENGINE_AUTO, ENGINE_EPOLL, ENGINE_URING };

struct loop;

/* Makes the calling thread loop `index`, or a loop that serves no connections if that is -1.
 * Returns NULL with errno set if the engine that was asked for is unavailable. */
struct loop *loop_create(int index, enum engine_kind engine);
/* Turns until loop_break(). */
void loop_run(void);
void loop_break(void);
/* Finishes what was closed or posted, and frees the loop and the thread's caches. Nobody may post to it any more. */
void loop_destroy(void);

const char *loop_engine_name(void);
struct loop *loop_self(void);
/* Loop `index` of this process. Any thread may call. */
struct loop *loop_by_index(unsigned index);

/* Calls `after_turn`, unless it is NULL, at the end of every turn. */
void loop_on_turn(void (*after_turn)(void));

struct timer {
    void (*fire)(struct timer *timer);
    uint64_t deadline; /* 0 when it will not fire */
    size_t position;   /* in the heap, from 1 */
};

/* Fires once, `ms` from now. Moving a deadline later is O(1). */
void timer_set(struct timer *timer, uint64_t ms);
void timer_stop(struct timer *timer);

/* Keeps the timer from firing, in O(1). It still needs timer_stop() before its memory goes. */
static inline void timer_mute(struct timer *timer)
{
    timer->deadline = 0;
}

static inline bool timer_is_set(const struct timer *timer)
{
    return timer->deadline != 0;
}

/* A call made later in this turn, from the top of the stack, before queued output is written. */
struct defer {
    void (*run)(struct defer *defer);
    struct link link;
};

/* Does nothing if the call is already queued. */
void loop_defer(struct defer *defer);
/* The same, but after the loop has looked for other events: for long work done in slices. */
void loop_defer_to_next_turn(struct defer *defer);

static inline void defer_cancel(struct defer *defer)
{
    link_remove(&defer->link);
}

/* A call made on another loop. It cannot be cancelled, and must stay in place until it runs. */
struct message {
    void (*run)(struct message *message);
    struct message *next;
};

/* Any thread may call. Messages to one loop run in the order of posting. */
void loop_post(struct loop *loop, struct message *message);

enum watch_events { WATCH_READ = 1, WATCH_WRITE = 2 };

/* Readiness of a descriptor that is not a struct conn. Level-triggered; errors count as both events. */
struct watch;
typedef void watch_handler(void *owner, int fd, unsigned events);

struct watch *watch_start(int fd, unsigned events, watch_handler *handler, void *owner);
/* With no events it waits silently. */
void watch_change(struct watch *watch, unsigned events);
/* No call follows. The descriptor stays open, and the caller may close it at once. */
void watch_stop(struct watch *watch);

/* Accepts connections on a listening socket, which may be shared with other loops. `fd` is non-blocking, or a
 * negative errno value, after which nothing more is accepted until the caller stops this and starts another.
 * The handler may still be called after acceptor_stop(), with connections already taken; `done` is the last call. */
struct acceptor;
struct addr;
typedef void accept_handler(void *owner, int fd, const struct addr *remote);

struct acceptor *acceptor_start(int listener, accept_handler *handler, void (*done)(void *owner), void *owner);
void acceptor_stop(struct acceptor *acceptor);
