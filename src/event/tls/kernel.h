/* Has the kernel encrypt what a TLS connection sends (kTLS). It belongs to the connection's loop. */
#pragma once

#include "core/str.h"

struct tls_link;

struct tls_kernel {
    bool encrypts;       /* the kernel has accepted the keys, and `wire` holds plaintext from then on */
    bool is_stale;       /* its keys or its stream of records are no longer OpenSSL's: nothing more may be queued */
    bool is_flooded;     /* too many control records have waited, and one is lost */
    uint8_t record_type; /* of OpenSSL's next write, or 0 */
    uint8_t waiting;     /* control records queued since one last found `wire` empty */
};

/* Answers the BIO controls that concern kernel TLS, and any other with 0. */
long tls_kernel_control(struct tls_link *link, int command, long number, const void *pointer);

/* The next two are for a link whose kernel `encrypts`. */

/* Queues a control record that OpenSSL has written. With false, the connection must end. */
bool tls_kernel_write(struct tls_link *link, struct str record);
/* Moves up to `most` bytes of output to `wire` as they are, or fails the link. */
void tls_kernel_encode(struct tls_link *link, size_t most);
