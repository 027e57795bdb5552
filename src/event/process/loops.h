/* The worker's event-loop threads, as its control thread drives them. Each call waits until every loop has obeyed. */
#pragma once

#include "event/loop.h"
#include "event/process.h"

/* Starts the threads that the cycle asks for. They serve nothing yet. Returns false with errno set. */
bool loops_start(const struct cycle *cycle);

/* Runs the cycle's start hooks, and makes it current on every loop. */
void loops_publish(struct cycle *cycle);

/* Has the loops write out buffered log lines. */
void loops_flush_logs(void);

/* Ends the requests and sessions that run on the cycle. */
void loops_abort_cycle(struct cycle *cycle);

/* Closes the listeners. `drained` is posted to the caller's loop once no loop has work left. */
void loops_quit(struct message *drained);
/* After loops_quit(): closes every connection. Returns whether work on the pool, which cannot be ended,
 * may still be holding requests. */
bool loops_abort_clients(void);

/* Ends the threads. Returns how many requests and sessions were still open. */
size_t loops_end(void);
