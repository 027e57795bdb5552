/* The thread pool for blocking work, such as file writes and slow hashes. */
#pragma once

#include "event/loop.h"

struct work {
    void (*run)(struct work *work);  /* on a pool thread: it must not touch a loop's objects */
    void (*done)(struct work *work); /* afterwards, on the loop that submitted it; or NULL */
    struct message message;
    struct loop *loop;
    struct work *next;
};

/* Any thread may call, but `done` needs a loop. Work cannot be cancelled, so it must own what it uses.
 * Returns false, and calls nothing, when the queue is full. A worker that quits waits for its work. */
bool work_submit(struct work *work);

void work_configure(unsigned threads, unsigned max_queue);
/* Runs what is queued, refuses more, and ends the threads. */
void work_finish(void);
/* How many `done` calls this loop still expects. */
size_t work_awaited(void);
