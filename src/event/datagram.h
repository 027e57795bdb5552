/* Reading and writing datagrams in batches, so that a reply leaves from the address that was asked.
 * For a loop's thread, on non-blocking sockets. */
#pragma once

#include "core/addr.h"

struct datagram {
    struct addr remote;
    struct addr local; /* to send: a wildcard or empty one leaves the choice to the socket */
    struct str bytes;
    size_t segment; /* unless 0, `bytes` are several datagrams of this size, the last perhaps shorter: GRO and GSO */
};

enum { DATAGRAM_BATCH = 32, DATAGRAM_MAX_SIZE = 65535 };

/* The datagram is borrowed. The handler must not call datagrams_receive(). */
typedef void datagram_handler(void *owner, const struct datagram *datagram);

/* Reads one batch from a socket that is bound to `bound`, and returns its count. On a wildcard address, `local` is
 * right only if the socket has IP_PKTINFO, as a listener's has. */
size_t datagrams_receive(int fd, const struct addr *bound, datagram_handler *handler, void *owner);

/* Sends up to DATAGRAM_BATCH, and returns how many went. If none did, errno says why the first could not. */
size_t datagrams_send(int fd, const struct datagram *list, size_t count);

/* Frees this thread's buffers; call it before the thread ends. */
void datagrams_thread_end(void);
