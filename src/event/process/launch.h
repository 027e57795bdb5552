/* How a master comes to run: in the background, or as the successor of another binary. */
#pragma once

#include "core/cycle.h"

/* Takes over the sockets of the master that started this process, if one did. Returns false after logging. */
bool launch_inherit(void);
/* Whether one did, and whether it is still running. */
bool launch_is_successor(void);
bool launch_predecessor_lives(void);

/* Starts `argv` as a new master, with this one's sockets. Returns its process ID, or -1 with errno set. */
pid_t launch_successor(char *const *argv, const struct cycle *cycle);

/* Returns in a background process, or false with errno set. The foreground one waits for launch_finish(), and
 * exits with its outcome. */
bool launch_daemon(void);
/* Tells whoever started weir that it is listening, or with a transcript, why not. */
void launch_finish(struct str failure);
/* In a new worker: lets go of the foreground process. */
void launch_forget(void);
