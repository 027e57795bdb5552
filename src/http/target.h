/* What a request is aimed at, as a proxy that passes it on sees it. Results last as long as the pool or request. */
#pragma once

#include "http/request.h"

/* The host and port that the client named, as it wrote them; absent if it named none. */
struct str http_authority(const struct http_request *r);
/* The scheme that the client named, or else that of its connection. */
struct str http_scheme(const struct http_request *r);
/* Whether a browser says that a page from another origin made the request. */
bool http_is_cross_origin(const struct http_request *r);
/* "http/1.1", "h2", "h2c" or "h3". */
struct str http_protocol_id(const struct http_request *r);

/* Normalises the path of a target that starts with "/": unreserved characters are decoded and other escapes put in
 * upper case; empty and dot segments are resolved. The query stays, and a fragment goes. */
struct str target_normalise(struct pool *pool, struct str target);
/* The request's present path and query, after any rewrite, in that form; "/" for a CONNECT. */
struct str http_normal_target(const struct http_request *r);
