/* The turn of an event loop, with its deferred calls and messages. */
#include "config.h"
#include "core/context.h"
#include "core/regex.h"
#include "event/datagram.h"
#include "event/engine.h"
#include "os/memory.h"

#include <errno.h>
#include <sys/eventfd.h>
#include <unistd.h>

/* Deferred calls and writes beget each other. After this many rounds, other connections get their turn. */
#define ROUNDS_PER_TURN 4
#define IDLE_MS_BEFORE_TIDYING 1000

/* The part that other threads touch. */
struct loop {
    _Atomic(struct message *) inbox; /* newest first */
    atomic_uint posting;             /* threads inside loop_post() */
    int bell;
    struct watch *bell_watch;
};

_Thread_local const struct engine *loop_engine;
static _Thread_local struct loop *self;
static _Thread_local struct list this_turn, next_turn;
static _Thread_local bool has_output, is_broken;
static _Thread_local void (*turn_hook)(void);
static _Atomic(struct loop *) loops[THREAD_MAX_LOOPS];

static void run_messages(void)
{
    struct message *oldest = NULL;

    for (struct message *message = atomic_exchange(&self->inbox, NULL), *next; message; message = next) {
        next = message->next;
        message->next = oldest;
        oldest = message;
    }
    for (struct message *next; oldest; oldest = next) {
        next = oldest->next;
        oldest->run(oldest);
    }
}

static void on_bell(void *owner, int fd, unsigned events)
{
    eventfd_t rings;

    eventfd_read(fd, &rings);
    run_messages();
}

void loop_post(struct loop *loop, struct message *message)
{
    atomic_fetch_add(&loop->posting, 1);
    struct message *newest = atomic_load(&loop->inbox);
    do
        message->next = newest;
    while (!atomic_compare_exchange_weak(&loop->inbox, &newest, message));
    if (!newest)
        eventfd_write(loop->bell, 1);
    atomic_fetch_sub(&loop->posting, 1);
}

static const struct engine *open_engine(enum engine_kind kind)
{
    errno = ENOSYS;
#if WEIR_HAVE_LIBURING
    if (kind != ENGINE_EPOLL && uring_engine.open())
        return &uring_engine;
#endif
    return kind != ENGINE_URING && epoll_engine.open() ? &epoll_engine : NULL;
}

struct loop *loop_create(int index, enum engine_kind engine)
{
    int bell = eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK);

    loop_engine = bell < 0 ? NULL : open_engine(engine);
    if (!loop_engine) {
        int error = errno;

        if (bell >= 0)
            close(bell);
        errno = error;
        return NULL;
    }
    clock_update();
    thread_loop_index = index;
    self = memory_aligned(sizeof *self);
    self->bell = bell;
    self->bell_watch = watch_start(bell, WATCH_READ, on_bell, NULL);
    if (index >= 0)
        loops[index] = self;
    return self;
}

void loop_defer(struct defer *defer)
{
    if (!link_is_listed(&defer->link))
        list_append(&this_turn, &defer->link);
}

void loop_defer_to_next_turn(struct defer *defer)
{
    if (!link_is_listed(&defer->link))
        list_append(&next_turn, &defer->link);
}

/* Runs the calls queued so far, and those that they queue, up to a point. */
static void run_deferred(void)
{
    for (int round = 0; round < ROUNDS_PER_TURN && !list_is_empty(&this_turn); round++) {
        struct list batch = {0};

        list_move_all(&batch, &this_turn);
        for (struct defer *defer; (defer = LIST_FIRST_ITEM(&batch, struct defer, link));) {
            link_remove(&defer->link);
            defer->run(defer);
        }
    }
}

static void finish_turn(void)
{
    int round = 0;

    do {
        run_deferred();
        has_output = conns_flush();
    } while ((has_output || !list_is_empty(&this_turn)) && ++round < ROUNDS_PER_TURN);
}

static bool has_work(void)
{
    return has_output || !list_is_empty(&this_turn) || !list_is_empty(&next_turn);
}

static void turn(int longest)
{
    int ms = has_work() ? 0 : longest;

    list_move_all(&this_turn, &next_turn);
    loop_engine->wait(ms);
    timers_expire();
    finish_turn();
}

/* Free lists stay as full as the busiest moment left them, so a loop that has fallen idle empties them. */
static void tidy(struct timer *timer)
{
    if (!context_count())
        free_lists_clear();
}

void loop_run(void)
{
    struct timer tidying = {tidy};

    is_broken = false;
    finish_turn();
    while (!is_broken) {
        if (context_count())
            timer_set(&tidying, IDLE_MS_BEFORE_TIDYING);
        turn(timers_next());
        if (turn_hook) {
            turn_hook();
            has_output = conns_flush();
        }
    }
    timer_stop(&tidying);
}

void loop_break(void)
{
    is_broken = true;
}

void loop_destroy(void)
{
    run_messages();
    watch_stop(self->bell_watch);
    /* Cancelled operations take a turn or two to come back. */
    for (int turns = 0; turns < 100 && (turns < 3 || has_work()); turns++)
        turn(0);
    loop_engine->close();
    if (thread_loop_index >= 0)
        loops[thread_loop_index] = NULL;
    while (atomic_load(&self->posting))
        continue;
    close(self->bell);
    free(self);
    self = NULL;
    turn_hook = NULL;
    timers_thread_end();
    conns_thread_end();
    datagrams_thread_end();
    regex_thread_end();
    free_lists_clear();
}

const char *loop_engine_name(void)
{
    return loop_engine->name;
}

struct loop *loop_self(void)
{
    return self;
}

struct loop *loop_by_index(unsigned index)
{
    return loops[index];
}

void loop_on_turn(void (*after_turn)(void))
{
    turn_hook = after_turn;
}
