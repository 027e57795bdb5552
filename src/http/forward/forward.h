/* What the proxy calls in the optional modules of this folder. Guard each call with its module's WEIR_HAVE_ macro.
 * All of it runs on the request's loop. */
#pragma once

#include "config.h"
#include "http/proxy/fetch.h"

/* http_forward_proxy: whether the request is one for a proxy, and its backend is the next proxy. */
bool forward_is_chained(const struct http_request *r);

/* http_forwarded: applies proxy_forwarded, proxy_via and proxy_add_header to f->request, and proxy_via to the
 * response in f->r->out. */
void forwarded_edit_request(struct fetch *f);
void forwarded_edit_response(struct fetch *f);

/* http_via_proxy: how proxy_via_proxy reaches the destination, in the request's pool; NULL for directly. */
const struct dial_detour *via_proxy_detour(const struct fetch *f, const struct destination *destination, bool is_http2);

/* http_max_conns: calls `then` once proxy_max_conns lets the fetch begin, perhaps at once. */
void max_conns_enter(struct fetch *f, void (*then)(struct fetch *f));
/* Gives up the fetch's places, or its wait for them. It may be called at any time, and twice. */
void max_conns_leave(struct fetch *f);
