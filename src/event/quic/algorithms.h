/* The names of TLS 1.3's cipher suites and groups. */
#pragma once

#include "core/text.h"

/* One cipher suite or group, under each of its names. */
struct tls_algorithm {
    uint16_t code;
    const char *name;   /* OpenSSL's, as nginx's variables show it */
    const char *gnutls; /* NULL if QUIC cannot use it */
    const char *alias;
};

/* Each ends with {0}. */
extern const struct tls_algorithm tls13_ciphers[], tls13_groups[];

/* By any of its names, ignoring case; or NULL. */
const struct tls_algorithm *tls_algorithm_named(const struct tls_algorithm *list, struct str name);
/* Appends two-byte codes as a list with colons: by their names in `known`, which may be NULL, or in hexadecimal. */
void text_algorithms(struct text *text, const struct tls_algorithm *known, struct str codes);
