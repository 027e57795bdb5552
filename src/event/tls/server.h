/* What a server's `ssl_*` settings come to once their files are loaded. Immutable, and part of the cycle. */
#pragma once

#include "event/tls/material.h"

struct tls_certificate {
    const struct tls_credential *credential;
    struct staple *staple; /* NULL for none */
    struct str scts;       /* the data of the signed_certificate_timestamp extension, or absent */
};

struct tls_server {
    SSL_CTX *ctx;
    ARRAY(struct tls_certificate) certificates; /* empty if variables name them */
    bool has_variable_credentials;
    const struct tls_trust *trust;
    const char *groups;      /* the key exchange groups, as OpenSSL lists them; NULL for its default */
    struct tls_digest terms; /* of how client certificates are verified; zero if they are not */
    struct tls_digest session_context;
};

/* From the module's finish hook: loads every server, and checks the addresses that speak TLS. */
void tls_servers_load(struct conf *cf);

/* The entry for the certificate that a handshake has chosen, or NULL. */
const struct tls_certificate *tls_server_certificate(const struct tls_server *server, const X509 *chosen);
