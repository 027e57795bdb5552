/* Reads TLS handshake messages (RFC 8446, 4) without taking part in the handshake. It does no I/O. */
#pragma once

#include "core/str.h"

enum { TLS_MESSAGE_HEAD = 4, TLS_CLIENT_HELLO = 1 };

/* What a ClientHello offers. The strings point into it, and are absent if the client left them out. */
struct hello_offer {
    size_t legacy_version;
    struct str versions, ciphers, groups, signatures; /* two bytes each */
    struct str server_name;                           /* as it came */
    struct str protocols;                             /* in ALPN's wire format */
    struct str ticket;                                /* the first one */
};

/* The number that these bytes are in network order. */
size_t tls_number(struct str bytes);
/* The size of the message that starts with these bytes, its head included, or 0 if they are too few to tell. */
size_t tls_message_size(struct str start);

/* Whether a name that a client sent may be used as one: it goes on to choose backends, and into files' paths. */
enum { TLS_MAX_NAME = 255 };
bool tls_is_host_name(struct str name);
/* Takes the first name off a list in ALPN's wire format, which must not be empty. */
struct str tls_next_protocol(struct str *list);

/* Takes a whole message. Returns false if it is no ClientHello, or a length in it is wrong. */
bool hello_read_offer(struct hello_offer *offer, struct str message);
/* The ticket in the body of a NewSessionTicket message. */
struct str tls_issued_ticket(struct str body);
