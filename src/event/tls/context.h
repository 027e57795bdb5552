/* Building OpenSSL's contexts at load time: the steps that the client's side and the backend's side share.
 * They return NULL or false after conf_error(). No context refers to its cycle. */
#pragma once

#include "event/tls/material.h"

/* Adds all that tls_context_create() and tls_context_run_commands() depend on, but for the trust. */
void tls_digest_common(struct conf *cf, struct tls_digest *digest, const struct tls_common *settings);
/* Adds the commands alone, with the contents of the files that they name. */
void tls_digest_commands(struct conf *cf, struct tls_digest *digest, const struct tls_common *settings);

/* The context that this load has built for the same digest, or NULL. */
SSL_CTX *tls_context_find(struct conf *cf, const struct tls_digest *digest);
/* The cycle holds the context. */
SSL_CTX *tls_context_create(struct conf *cf, const SSL_METHOD *method, const struct tls_digest *digest,
                            const struct tls_common *settings, const struct tls_trust *trust);
bool tls_context_use(struct conf *cf, SSL_CTX *ctx, const struct tls_credential *credential);
bool tls_command_sets_groups(const struct conf_node *command);
/* Comes last, so that `ssl_conf_command` has the last word. It leaves a server's groups to the caller. */
bool tls_context_run_commands(struct conf *cf, SSL_CTX *ctx, const struct tls_common *settings, bool is_server);

/* At run time: writes a line to `ssl_key_log`, if the settings, which may be NULL, name one. */
void tls_log_key(const struct tls_common *settings, struct str line);
