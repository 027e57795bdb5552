/* What TLS and QUIC clients have in common, so that the `$ssl_*` variables and admission are written once.
 * Each transport embeds a secure_client, fills it during its handshake, and points client->secure at `info`. */
#pragma once

#include "core/variable.h"
#include "event/tls/library.h"
#include "event/tls/tls.h"

/* In the words of nginx's variables. */
enum secure_fact {
    FACT_PROTOCOL,
    FACT_CIPHER,
    FACT_CIPHERS,
    FACT_CURVE,
    FACT_CURVES,
    FACT_SIGALG,
    FACT_SIGALGS,
    FACT_CLIENT_SIGALG,
    FACT_SESSION_ID,
    FACT_ECH_STATUS,
    FACT_ECH_OUTER_NAME,
    FACT_CLIENT_CERTIFICATE, /* in DER */
};

struct secure_client {
    struct secure_info info;
    struct str server_name;  /* see secure_set_server_name() */
    struct str alpn;         /* the transport's own memory */
    struct tls_digest terms; /* of the server that the handshake was made under */
    bool is_early;           /* the handshake is not complete */
    bool is_resumed;
    bool has_certificate;
    long verdict;        /* on that certificate: X509_V_OK, or one of OpenSSL's errors */
    const char *failure; /* static; a reason beyond those, such as revocation by OCSP */
    X509 *certificate;   /* see secure_certificate() */
};

struct secure_ops {
    /* Static or in `pool`; absent when unknown. It works after the connection has closed, too. */
    struct str (*fact)(const struct secure_client *secure, enum secure_fact fact, struct pool *pool);
};

static inline struct secure_client *secure_of(const struct client *client)
{
    return client && client->secure ? CONTAINER_OF(client->secure, struct secure_client, info) : NULL;
}

/* Keeps a copy of the name that the client sent, unless it could not be a host name. */
void secure_set_server_name(struct secure_client *secure, struct str name);

/* The server that the client's name selects, or else the default one. `ctx` may be NULL; it gets any captures. */
const struct scope *secure_named_server(const struct secure_client *secure, const struct binding *binding,
                                        struct context *ctx);
/* The server to shake hands under: that one, unless it has no certificate and so leaves this to the default. */
const struct scope *secure_handshake_server(const struct scope *named, const struct binding *binding);

/* Sessions may be resumed only where this is the same. */
struct tls_digest secure_session_context(const struct secure_client *secure, const struct scope *server);

/* Whose session cache and ticket keys apply: as in nginx, the default server's serve those that set up none. */
struct ssl_conf;
const struct ssl_conf *secure_session_storage(const struct ssl_conf *own, const struct binding *binding);
const struct ssl_conf *secure_ticket_settings(const struct ssl_conf *own, const struct binding *binding);

/* From a verification callback: makes OpenSSL's complaint the verdict, unless the settings forgive it. */
void secure_note_complaint(X509_STORE_CTX *check, const struct ssl_conf *conf, long *verdict);

/* The client's certificate, parsed at first use; or NULL. */
X509 *secure_certificate(struct secure_client *secure, struct pool *pool);
/* Why the certificate is not good, or NULL. */
const char *secure_failure(const struct secure_client *secure);

/* Frees what the functions above keep. */
void secure_clear(struct secure_client *secure);

/* Counts a handshake for tls_totals(), and in the server's status zone. */
enum secure_outcome { HANDSHAKE_FULL, HANDSHAKE_RESUMED, HANDSHAKE_FAILED, HANDSHAKE_TIMED_OUT, HANDSHAKE_OUTCOMES };
void secure_count(const struct scope *server, enum secure_outcome outcome);

extern const struct variable secure_variables[];
