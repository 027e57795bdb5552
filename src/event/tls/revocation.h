/* `ssl_ocsp`: asks responders whether a client's verified chain has been revoked. It belongs to one loop. */
#pragma once

#include "core/client.h"
#include "core/scope.h"
#include "event/tls/library.h"

/* `failure` is NULL, or static text for secure_client.failure. The check is freed before the call. */
typedef void revocation_handler(void *owner, const char *failure);

/* The handler is called once, later; until then the caller holds the server's cycle and the client.
 * `sent` is the rest of the chain as the client sent it, or NULL. */
struct revocation_check *revocation_start(const struct scope *server, X509 *certificate, STACK_OF(X509) * sent,
                                          struct client *client, revocation_handler *handler, void *owner);
/* Whether the server's own authorities complete the certificate's chain, so that a check needs no `sent`. */
bool revocation_knows_chain(const struct scope *server, X509 *certificate);
/* It does nothing to NULL. */
void revocation_cancel(struct revocation_check *check);
