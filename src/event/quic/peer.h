/* What a QUIC client's handshake came to, for the `$ssl_*` variables. It needs no TLS session behind it. */
#pragma once

#include "event/client_hello.h"
#include "event/quic/algorithms.h"
#include "event/tls/secure.h"
#include "event/tls/settings.h"

struct quic_peer {
    struct secure_client secure;
    const struct tls_algorithm *cipher, *group; /* NULL until they are known */
    struct str ciphers, groups, signatures;     /* as offered */
    char bytes[];
};

/* Becomes the client's `secure`, and goes with the client. */
struct quic_peer *quic_peer_create(struct client *client, const struct hello_offer *hello);

/* Takes over the client's certificate, and judges it as a handshake over TCP would. `sent` is the rest of its chain. */
void quic_peer_verify(struct quic_peer *peer, const struct ssl_conf *conf, X509 *certificate, STACK_OF(X509) * sent);
