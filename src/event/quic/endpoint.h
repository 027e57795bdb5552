/* One loop's socket for a `quic` address, and the packets that wait to go out on it. */
#pragma once

#include "event/datagram.h"
#include "event/quic/quic.h"

#define QUIC_MAX_PACKET 1452

/* It lasts until it has stopped listening and its last connection has gone. */
struct quic_endpoint {
    int fd;
    unsigned refs;
    struct listener *listener;
    const struct quic_protocol *protocol;
    bool is_listening;
    bool lacks_gso;
    uint32_t previous_claim;
    struct watch *watch;
    struct link link;

    struct outbox *outbox;
    struct defer send;
    bool is_full;        /* the socket takes no more for now */
    struct list waiting; /* the defers to run when it does */
};

void quic_endpoint_release(struct quic_endpoint *endpoint);
/* This loop's endpoint for a datagram sent to `local`, a listening one if there is any; or NULL. */
struct quic_endpoint *quic_endpoint_for(const struct addr *local);

/* Room for one packet. NULL if the socket is full; then `retry`, unless it is NULL, is deferred once it is not. */
uint8_t *quic_endpoint_reserve(struct quic_endpoint *endpoint, struct defer *retry);
/* Sends the packet that was written there, later in this turn. With `may_join`, it may be part of a GSO batch. */
void quic_endpoint_commit(struct quic_endpoint *endpoint, const struct addr *remote, const struct addr *local,
                          size_t len, bool may_join);
/* Both at once, for a packet that may be lost if the socket is full. */
void quic_endpoint_send(struct quic_endpoint *endpoint, const struct addr *remote, const struct addr *local,
                        struct str packet);

/* dispatch.c: gives a datagram to its connection, or else passes it on, answers it or drops it. */
void quic_dispatch(void *endpoint, const struct datagram *datagram);
/* The same for one that another loop or worker has read. */
void quic_dispatch_passed(const struct datagram *datagram, bool is_from_other_worker);
