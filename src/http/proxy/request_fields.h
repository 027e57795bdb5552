/* The fields of a request to an HTTP backend, for proxy_pass and grpc_pass. */
#pragma once

#include "http/proxy/fetch.h"

/* For `prepare`: adds to f->request.fields what *_set_header says, then the client's other fields and f->extra.
 * The client's Host, Expect, framing and hop-by-hop fields stay out; a configured Host is added like any other. */
void fetch_add_fields(struct fetch *f);

/* For `prepare`, before that: passes on the client's request for an upgrade  and for trailers. */
void fetch_carry_hop_fields(struct fetch *f);
