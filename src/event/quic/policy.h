/* Which of a server's `ssl_*` settings QUIC can follow. */
#pragma once

#include "event/tls/server.h"

/* At load time: returns the versions, ciphers and groups as a priority string for GnuTLS, and warns of settings that
 * have no effect on QUIC. Returns NULL, after conf_error(), if a restriction could not be kept. */
const char *quic_policy_of(struct conf *cf, const struct scope *server);

/* How many bytes of 0-RTT may be acted on before the handshake is complete. Returns false if none is accepted. */
bool quic_takes_early_data(const struct ssl_conf *conf, size_t *limit);
