/* A handshake with a client, as accept.c, hello.c, sessions.c and facts.c share it. It belongs to one loop. */
#pragma once

#include "event/tls/link.h"
#include "event/tls/memcached.h"
#include "event/tls/secure.h"
#include "event/tls/server.h"

/* Lives until both the connection and the client have gone. */
struct client_link {
    struct tls_link link;
    struct secure_client secure;
    struct handshake *handshake; /* NULL once it is over */
    unsigned refs;
};

/* All that points into the cycle. */
struct handshake {
    struct client_link *owner;
    struct client *client;
    const struct binding *binding;
    tls_alpn_offer *offer;
    const struct scope *named;   /* the server that SNI selects; NULL until the hello is read */
    const struct scope *server;  /* the one whose settings apply */
    const struct ssl_conf *conf; /* its settings */
    long verdict;                /* the last complaint about the client's chain */
    bool is_refused;             /* by weir, which has logged why */

    bool reads_early_data, has_told_handler;
    struct chain postponed; /* early data */

    bool is_waiting;   /* for memcached or a staple, in the hello callback */
    struct chain held; /* what has arrived meanwhile */
    struct timer staple_timer;
    struct memcached_get session_get;
    bool has_asked_memcached;
    SSL_SESSION *fetched;
    time_t session_ends; /* of a resumed session */

    struct revocation_check *revocation;
};

static inline struct client_link *client_link_of(const SSL *ssl)
{
    return CONTAINER_OF(tls_link_of(ssl), struct client_link, link);
}

static inline struct handshake *handshake_of(const SSL *ssl)
{
    return client_link_of(ssl)->handshake;
}

#define HANDSHAKE_LOG(handshake, level, ...) client_log((handshake)->client, level, 0, "SSL handshaking", __VA_ARGS__)

/* accept.c: the wait is over, so OpenSSL calls the hello callback again. */
void handshake_resume(struct handshake *handshake);

/* hello.c: installs the callbacks that choose the server, protocol, certificate and staple. */
void hello_prepare(SSL_CTX *ctx, const struct ssl_conf *conf, bool any_server_has_scts);
/* From the hello callback: an extension's content; empty if the client sent none. */
struct str hello_extension(SSL *ssl, unsigned type);

/* sessions.c: installs the callbacks that store and find sessions. */
void sessions_prepare(SSL_CTX *ctx, const struct ssl_conf *conf);
/* From the hello callback. Returns true if it has asked memcached for the session; then it resumes the handshake. */
bool sessions_fetch(struct handshake *handshake);

/* facts.c */
struct str client_link_fact(const struct secure_client *secure, enum secure_fact fact, struct pool *pool);
