/* Certificates and keys that variables name: read at run time with the worker's rights, and cached per loop. */
#pragma once

#include "event/tls/material.h"

conf_setter tls_set_object_cache;

/* Loads certificate `index` and its key, which then last as long as the context. An empty name loads nothing, and
 * leaves credential->certificate NULL. Returns false after logging. */
bool tls_credential_eval(struct tls_credential *credential, struct context *ctx, const struct tls_common *settings,
                         size_t index);
