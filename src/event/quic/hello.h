/* Reads a TLS ClientHello, and names what it offers. It does no I/O. */
#pragma once

#include "core/text.h"

/* The strings point into the message, and are absent if the client left them out. */
struct quic_hello {
    struct str server_name;
    struct str ciphers, groups, signatures; /* two bytes each */
    struct str protocols;                   /* in ALPN's wire format */
    struct str ticket;                      /* the first one offered */
};

/* The size of the handshake message that starts with these bytes, or 0 if they are too few to tell. */
size_t quic_hello_size(struct str start);
/* Takes a whole message. Returns false if it is no ClientHello. */
bool quic_hello_parse(struct quic_hello *hello, struct str message);
/* The ticket in the body of a NewSessionTicket message; absent if it is malformed. */
struct str quic_issued_ticket(struct str body);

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
