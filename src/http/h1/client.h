/* HTTP/1 towards backends. */
#pragma once

#include "http/proxy/backend.h"

extern const struct backend_codec h1_codec;

/* For codecs whose responses have HTTP/1's field lines, such as CGI's: takes one line of `data` into
 * x->response.fields. Returns how many bytes that used, or 0 if more are needed or it has failed the exchange.
 * `*ended` says that the line was the empty one. */
size_t h1_read_response_field(struct exchange *x, struct str data, bool *ended);
