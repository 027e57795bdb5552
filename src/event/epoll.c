/* The epoll engine. Connections are edge-triggered, and registered once. */
#include "core/log.h"
#include "event/engine.h"
#include "os/memory.h"

#include <errno.h>
#include <sys/epoll.h>
#include <unistd.h>

#define EVENTS_PER_TURN 256

/* Events name a descriptor and not an object, so that one for something already gone finds nothing. */
struct target {
    struct conn *conn;
    struct watch *watch;
};

static _Thread_local int poller;
static _Thread_local struct target *targets;
static _Thread_local size_t target_count;

static bool open_engine(void)
{
    poller = epoll_create1(EPOLL_CLOEXEC);
    return poller >= 0;
}

static void close_engine(void)
{
    close(poller);
    free(targets);
    targets = NULL;
    target_count = 0;
}

static struct target *target_of(int fd)
{
    if ((size_t)fd >= target_count) {
        size_t count = (size_t)fd + (size_t)fd / 4 + 64;

        targets = memory_resize(targets, count * sizeof *targets);
        memset(targets + target_count, 0, (count - target_count) * sizeof *targets);
        target_count = count;
    }
    return &targets[fd];
}

static bool control(int operation, int fd, uint32_t events)
{
    return epoll_ctl(poller, operation, fd, &(struct epoll_event){events, {.fd = fd}}) == 0;
}

static void update_watch(struct watch *watch)
{
    uint32_t events = (watch->events & WATCH_READ ? EPOLLIN : 0) | (watch->events & WATCH_WRITE ? EPOLLOUT : 0) |
                      (watch->exclusive ? EPOLLEXCLUSIVE : 0);

    if (watch->events != watch->armed) {
        int operation = !watch->events ? EPOLL_CTL_DEL : watch->armed ? EPOLL_CTL_MOD : EPOLL_CTL_ADD;

        if (!control(operation, watch->fd, events) && watch->events)
            log_error(NULL, LEVEL_ALERT, errno, "epoll_ctl() failed");
        target_of(watch->fd)->watch = watch->events ? watch : NULL;
        watch->armed = watch->events;
    }
    if (!watch->handler)
        watch_release(watch);
}

static void add_conn(struct conn *conn)
{
    target_of(conn->fd)->conn = conn;
    if (!control(EPOLL_CTL_ADD, conn->fd, EPOLLIN | EPOLLOUT | EPOLLRDHUP | EPOLLET))
        conn_fail_later(conn, errno);
}

static void remove_conn(struct conn *conn)
{
    target_of(conn->fd)->conn = NULL;
}

static void dispatch(struct target target, uint32_t events)
{
    const uint32_t broken = EPOLLERR | EPOLLHUP;
    bool readable = events & (EPOLLIN | EPOLLRDHUP | broken), writable = events & (EPOLLOUT | broken);

    if (target.conn) {
        target.conn->hung_up |= (events & (EPOLLRDHUP | broken)) != 0;
        if (writable && target.conn->blocked)
            conn_on_writable(target.conn);
        if (readable)
            conn_on_readable(target.conn);
    } else if (target.watch) {
        unsigned ready = target.watch->events & ((readable ? WATCH_READ : 0) | (writable ? WATCH_WRITE : 0));

        if (ready)
            target.watch->handler(target.watch->owner, target.watch->fd, ready);
    }
}

static void wait_for_events(int ms)
{
    struct epoll_event events[EVENTS_PER_TURN];
    int count = epoll_wait(poller, events, EVENTS_PER_TURN, ms);

    clock_update();
    for (int i = 0; i < count; i++)
        dispatch(*target_of(events[i].data.fd), events[i].events);
}

const struct engine epoll_engine = {
    .name = "epoll",
    .open = open_engine,
    .close = close_engine,
    .wait = wait_for_events,
    .update_watch = update_watch,
    .add_conn = add_conn,
    .remove_conn = remove_conn,
};
