/* A connection's TLS handshake. It holds the cycle that it began in, and ends before the client is served in full. */
#pragma once

#include "event/quic/connection.h"

struct quic_handshake *quic_handshake_create(struct quic_conn *conn, const struct binding *binding);

/* Callbacks for ngtcp2. */
int quic_handshake_receive(ngtcp2_conn *lib, ngtcp2_encryption_level level, uint64_t offset, const uint8_t *data,
                           size_t len, void *owner);
int quic_handshake_completed(ngtcp2_conn *lib, void *owner);

/* After each packet, once the handshake is complete: checks the client's certificate, which may take a while, then
 * ends the handshake and calls quic_conn_serve(). */
void quic_handshake_conclude(struct quic_handshake *handshake);
/* It does nothing to a connection that has none. */
void quic_handshake_end(struct quic_conn *conn);
