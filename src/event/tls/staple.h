/* Stapled OCSP responses: from a file, a responder or a command. All loops share one, and it outlives a reload. */
#pragma once

#include "event/tls/material.h"

struct staple;

/* At load time. Returns NULL, after a warning or an error, if the certificate can have none. */
struct staple *staple_load(struct conf *cf, const struct scope *server, const struct tls_credential *credential,
                           const struct tls_trust *trust);

/* On a loop: a copy of the response for OPENSSL_free(), or NULL if there is no valid one. It starts a fetch if one
 * is due, with the scope's resolver, and does not wait for it. */
uint8_t *staple_take(struct staple *staple, const struct scope *scope, size_t *len);
/* Whether a first fetch has ended, well or not. */
bool staple_was_tried(struct staple *staple);

/* The first loop renews the staples of the current cycle ahead of need. */
void staples_start(void);
/* The worker quits: ends this loop's fetches. */
void staples_stop(void);

/* In staple_command.c. Blocks: runs `command CERTIFICATE`, and returns its exit status and what it printed; or -1
 * with the reason in `problem`. It kills the command when that takes too long or `*shall_stop` is set. */
int staple_run_command(const char *command, const char *certificate, const atomic_bool *shall_stop, struct text *output,
                       struct text *problem);
