/* Byte ranges, for a stage that can fetch any part of a body. */
#pragma once

#include "http/request.h"

/* Once the head is sent, and before any body: if one range is being cut, gives its first byte, rounded down to a
 * multiple of `unit`, and the one past its last. The body is then expected to begin at `*start`. */
void http_range_skip(struct http_request *r, int64_t unit, int64_t *start, int64_t *end);

/* The first byte that the request's Range names: 0 without one, and -1 if it counts from the end or is malformed. */
int64_t http_range_first_byte(const struct http_request *r);
