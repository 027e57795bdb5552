/* Reads a TLS ClientHello without taking part in the handshake. It does no I/O and keeps no state. */
#pragma once

#include "core/pool.h"

/* What is not there is empty. */
struct client_hello {
    struct str protocol; /* the highest version offered, such as "TLSv1.3" */
    struct str server_name;
    struct str alpn; /* separated by commas */
};

enum hello_result { HELLO_INCOMPLETE, HELLO_READ, HELLO_NOT_TLS, HELLO_MALFORMED };

/* `data` is all that the client has sent. Only HELLO_READ sets `hello`, with strings in `pool`;
 * HELLO_INCOMPLETE allocates nothing. */
enum hello_result hello_parse(struct str data, struct pool *pool, struct client_hello *hello);
