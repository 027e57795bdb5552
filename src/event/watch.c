/* Watching descriptors and accepting connections, on either engine. */
#include "event/engine.h"
#include "os/memory.h"

#include <errno.h>

#define ACCEPTS_PER_TURN 32

static void free_watch(struct defer *defer)
{
    free(CONTAINER_OF(defer, struct watch, release));
}

void watch_release(struct watch *watch)
{
    loop_defer(&watch->release);
}

static struct watch *create_watch(int fd, unsigned events, watch_handler *handler, void *owner, bool exclusive)
{
    struct watch *watch = NEW(struct watch);

    *watch = (struct watch){fd, events, handler, owner, exclusive, .release.run = free_watch};
    loop_engine->update_watch(watch);
    return watch;
}

struct watch *watch_start(int fd, unsigned events, watch_handler *handler, void *owner)
{
    return create_watch(fd, events, handler, owner, false);
}

void watch_change(struct watch *watch, unsigned events)
{
    watch->events = events;
    loop_engine->update_watch(watch);
}

void watch_stop(struct watch *watch)
{
    watch->handler = NULL;
    watch_change(watch, 0);
}

static void accept_ready(void *owner, int listener, unsigned events)
{
    const struct acceptor *acceptor = owner;

    for (int i = 0; i < ACCEPTS_PER_TURN && !acceptor->stopped; i++) {
        struct addr remote = {.len = sizeof remote.local};
        int fd = accept4(listener, &remote.any, &remote.len, SOCK_NONBLOCK | SOCK_CLOEXEC);

        if (fd >= 0) {
            acceptor->handler(acceptor->owner, fd, &remote);
        } else if (errno == EAGAIN) {
            return;
        } else if (errno != ECONNABORTED && errno != EINTR) {
            int error = errno;

            watch_change(acceptor->watch, 0);
            acceptor->handler(acceptor->owner, -error, NULL);
            return;
        }
    }
}

static void free_acceptor(struct defer *defer)
{
    struct acceptor *acceptor = CONTAINER_OF(defer, struct acceptor, release);

    if (acceptor->done)
        acceptor->done(acceptor->owner);
    free(acceptor);
}

void acceptor_release(struct acceptor *acceptor)
{
    loop_defer(&acceptor->release);
}

struct acceptor *acceptor_start(int listener, accept_handler *handler, void (*done)(void *owner), void *owner)
{
    struct acceptor *acceptor = NEW(struct acceptor);

    *acceptor = (struct acceptor){listener, handler, done, owner, .release.run = free_acceptor};
    if (loop_engine->update_acceptor)
        loop_engine->update_acceptor(acceptor);
    else
        acceptor->watch = create_watch(listener, WATCH_READ, accept_ready, acceptor, true);
    return acceptor;
}

void acceptor_stop(struct acceptor *acceptor)
{
    acceptor->stopped = true;
    if (!acceptor->watch) {
        loop_engine->update_acceptor(acceptor);
        return;
    }
    watch_stop(acceptor->watch);
    acceptor_release(acceptor);
}
