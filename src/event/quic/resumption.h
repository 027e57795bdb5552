/* The key under which one QUIC handshake opens and seals session tickets.
 *
 * GnuTLS resumes only by tickets. So under `ssl_session_tickets off` each session gets a random key, which the session
 * cache holds: without its entry, a ticket is worthless. */
#pragma once

#include "event/tls/secure.h"

struct quic_resumption {
    uint8_t key[64];
    struct tls_cache *cache; /* NULL unless tickets lead to it */
    struct tls_digest context;
    time_t timeout;
};

/* `ticket` is the one that the client offers, if any. Returns false if the server lets nobody resume. */
bool quic_resumption_start(struct quic_resumption *resumption, const struct cycle *cycle, const struct binding *binding,
                           const struct scope *server, const struct secure_client *secure, struct str ticket);
void quic_resumption_note_ticket(const struct quic_resumption *resumption, struct str ticket);
