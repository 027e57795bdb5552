/* Passing a backend's response to the client: hidden fields, X-Accel-*, intercepted errors and buffering. */
#pragma once

#include "http/proxy/fetch.h"

/* Becomes the request's producer, starts the fetch, and relays it. */
void relay_start(struct fetch *f);

/* The same without starting the fetch, for a sink of the cache's that passes calls on to relay_sink. */
void relay_attach(struct fetch *f);
extern const struct fetch_sink relay_sink;

/* The two halves of relay_sink's on_head, which a cache hit uses too. */

/* Follows X-Accel-Redirect and *_intercept_errors in f->response. Returns true if that took the request elsewhere. */
bool relay_diverts(struct fetch *f);
/* Fills r->out from f->response, whose strings must last as long as the request. */
void relay_copy_head(struct fetch *f);

/* Whether f->response is one that a cache or a store may keep: it is buffered, and has no X-Accel-Redirect. */
bool relay_may_keep(const struct fetch *f);
