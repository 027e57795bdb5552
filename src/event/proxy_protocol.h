/* The PROXY protocol, versions 1 and 2. */
#pragma once

#include "core/chain.h"
#include "core/client.h"

/* Reads the header that starts `data`. Returns its length, 0 if more is needed, or -1 with `*problem` set.
 * `*header` is a new heap object, or NULL for a header that names no addresses. */
ssize_t proxy_protocol_parse(struct str data, struct proxy_header **header, const char **problem);

/* The value of the first TLV of a type, or STR_NULL. */
struct str proxy_protocol_find_tlv(struct str tlvs, unsigned type);

/* What fits in a header beside two IPv6 addresses and their ports. */
#define PROXY_PROTOCOL_MAX_TLVS (65535 - 36)

/* `tlvs` is for version 2 only, and may be empty. More than the maximum is left out. */
void proxy_protocol_write(struct chain *out, unsigned version, int type, const struct addr *source,
                          const struct addr *destination, struct str tlvs);
