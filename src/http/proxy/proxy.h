/* proxy_pass, for the modules that build on it. */
#pragma once

#include "http/proxy/fetch.h"

extern const struct gateway proxy_gateway;

/* The part of the URI that a proxy_pass with a path of its own replaces: its location's name. */
struct str proxy_location_prefix(const struct scope *scope);

/* Applies proxy_redirect and proxy_cookie_* to f->r->out. */
void proxy_adapt_response(struct fetch *f);

/* The path and query that the backend is asked for. */
struct str proxy_target(const struct fetch *f);
