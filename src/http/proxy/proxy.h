/* proxy_pass, for the modules that build on it. */
#pragma once

#include "http/h1/client.h"
#include "http/proxy/fetch.h"

extern const struct gateway proxy_gateway;

/* The part of the URI that a proxy_pass with a path of its own replaces: its location's name. */
struct str proxy_location_prefix(const struct scope *scope);

/* Applies proxy_redirect and proxy_cookie_* to f->r->out. */
void proxy_adapt_response(struct fetch *f);

/* The path and query that the backend is asked for. */
struct str proxy_target(const struct fetch *f);

/* For other gateways to HTTP backends, which obey the proxy_* directives. Their `prepare` calls proxy_prepare(). */
#define PROXY_GATEWAY                                                                                                  \
    .kind = BACKEND_PROXY, .codec = &h1_codec, .needs_whole_body = proxy_needs_whole_body,                             \
    .default_key = proxy_default_key

unsigned proxy_prepare(struct fetch *f);
bool proxy_needs_whole_body(const struct fetch *f);
void proxy_default_key(struct fetch *f, struct text *key);
/* From finish_scope: such a gateway is used in cf->scope, and so needs its TLS settings and temporary directory. */
void proxy_may_run_in(struct conf *cf);
