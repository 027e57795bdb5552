/* Certificates and priorities in the form that GnuTLS wants. The keys stay with OpenSSL, which signs for it, so all
 * that `ssl_certificate_key` can name works for QUIC too. */
#pragma once

#include "event/tls/server.h"

#include <gnutls/abstract.h>

struct quic_identity {
    gnutls_pcert_st *chain;
    unsigned length;
    gnutls_privkey_t key;
    struct staple *staple; /* NULL for none */
};

typedef ARRAY(struct quic_identity) quic_identity_array;

/* What goes with one struct tls_server. It is immutable, and part of the cycle. */
struct quic_server {
    gnutls_priority_t priorities;
    gnutls_certificate_credentials_t credentials;
    quic_identity_array identities; /* empty if variables name them */
};

/* From the finish hook: starts GnuTLS if need be, and loads every server of the binding. */
void quic_credentials_load(struct conf *cf, const struct binding *binding);
/* NULL for a server that rejects every handshake. */
const struct quic_server *quic_server_of(const struct cycle *cycle, const struct tls_server *server);

/* Appends an identity that lasts as long as `pool`. Returns 0 or one of GnuTLS's errors. */
int quic_identity_add(quic_identity_array *identities, struct pool *pool, const struct tls_credential *credential);
/* The one that the client's most wanted signature algorithm suits, or else the first. */
const struct quic_identity *quic_identity_choose(const quic_identity_array *identities, gnutls_session_t session);

/* Lets a session accept 0-RTT. */
void quic_allow_early_data(gnutls_session_t session);

/* In handshake.c. */
gnutls_certificate_retrieve_function3 quic_handshake_identify;
