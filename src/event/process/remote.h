/* Both ends of `weir -s`.
 *
 * To learn how a reload went, the command listens on an abstract socket and queues a signal that carries the
 * socket's number; the master connects to it and answers. So the master listens on nothing, and the right to ask is
 * the right to signal it. */
#pragma once

#include "core/cycle.h"

#include <signal.h>

#define SIGNAL_RELOAD_AND_ANSWER SIGRTMIN

/* Sends "reload", "reopen", "quit" or "stop" to the master that the pid file names. Returns the exit status. */
int remote_command(const struct cycle_options *options, const char *name);

/* In the master. `ticket` is the value that came with the signal. */
void remote_answer(int ticket, bool succeeded, struct str transcript);
