/* Carries a datagram to the loop that it is meant for, in this worker or in another that shares the socket, as the
 * old and the new one do during an upgrade. What arrives goes to quic_dispatch_passed(). */
#pragma once

#include "event/datagram.h"

/* From the start hook: gives this worker its ID and its mailbox, unless it has them. */
void quic_mailbox_open(void);
/* The rest is for loops. The first one reads the mailbox. */
void quic_mailbox_watch(void);
void quic_mailbox_loop_end(void);

/* From 2 and below QUIC_WORKER_IDS. */
uint32_t quic_mailbox_id(void);

/* It drops the datagram if that loop is far behind. */
void quic_pass_to_loop(unsigned loop, const struct datagram *datagram);
/* Returns false if there is no such worker. */
bool quic_pass_to_worker(uint32_t worker, const struct datagram *datagram);

/* Marks a listening socket as one whose new connections this worker takes. Returns the mark that it had. */
uint32_t quic_socket_claim(int fd);
/* Puts that mark back, unless another worker has claimed the socket since. */
void quic_socket_disclaim(int fd, uint32_t previous);
/* For a worker that is quitting: passes on a new client's datagram. Returns false if nobody takes over. */
bool quic_pass_to_successor(int fd, const struct datagram *datagram);
