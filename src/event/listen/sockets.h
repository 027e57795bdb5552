/* The listening sockets that the master holds, from one load to the next and across an upgrade. For the master's
 * thread. A load opens those that are missing, and its bundle gets duplicates. */
#pragma once

#include "core/cycle.h"
#include "core/text.h"

/* After any load: keeps the sockets of the cycle in force, gives them its options, and closes the rest. With NULL it
 * closes all. `remove_files` also removes the files of the unix sockets that it closes. */
void sockets_settle(const struct cycle *cycle, bool remove_files);

/* Closes a cycle's own duplicates, in the master or the worker, so that a port closes before the cycle ends. */
void listen_close_sockets(struct cycle *cycle);

/* Before an exec: lets the sockets survive it, and lists their descriptors for sockets_inherit(). */
void sockets_bequeath(struct text *list);
/* Returns false, having logged it, if the list names something other than sockets. */
bool sockets_inherit(struct str list);
