/* Requests that wait for a peer. Whichever loop frees a peer picks for the first in line, so none is overtaken. */
#pragma once

#include "upstream/pick.h"

struct queue_limits {
    size_t length;
    uint64_t timeout;
};

/* Called on the waiter's loop, once the waiter is gone. With PICK_MADE, the choice has its peer; PICK_NOBODY says
 * that there is nothing left to wait for, and anything else that time ran out. */
typedef void queue_handler(void *owner, enum pick_result result);

/* Under the lock. Returns NULL if the queue is full. */
struct waiter *queue_join(struct upstream_state *state, struct choice *choice, struct queue_limits limits,
                          queue_handler *handler, void *owner);
/* Without the lock, on the waiter's loop. No call follows, and the choice has no peer. */
void queue_leave(struct waiter *waiter);
/* Under the lock: picks for those that can now go on. It costs nothing unless a seat has changed. */
void queue_serve(struct upstream_state *state);
