/* HTTP/2 to backends, for proxy_pass and grpc_pass. Guard its use with `WEIR_HAVE_HTTP_V2 &&`. */
#pragma once

#include "http/proxy/backend.h"

/* Exchanges with the same key share connections, on each loop. The request's method, scheme, authority and target
 * become its pseudo-headers, and a Host field overrides the authority. */
extern const struct backend_protocol h2_protocol;
