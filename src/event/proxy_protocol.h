/* The PROXY protocol, versions 1 and 2. */
#pragma once

#include "core/chain.h"
#include "core/client.h"

/* Reads the header that starts `data`. Returns its length, 0 if more is needed, or -1 with `*problem` set.
 * `*header` is a new heap object, or NULL for a header that names no addresses. */
ssize_t proxy_protocol_parse(struct str data, struct proxy_header **header, const char **problem);

/* `tlvs` is for version 2 only, and may be empty. */
void proxy_protocol_write(struct chain *out, unsigned version, int type, const struct addr *source,
                          const struct addr *destination, struct str tlvs);
