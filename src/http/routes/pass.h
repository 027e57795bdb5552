/* What route_pass would do with a request, for --explain. Guard calls with WEIR_HAVE_HTTP_ROUTE_PASS. */
#pragma once

#include "http/proxy/fetch.h"
#include "http/routes/table.h"

/* The request's route as the configuration has it, or NULL if the location's handler is not route_pass. Only for a
 * cycle that is not running. */
const struct route *route_pass_preview(const struct http_request *r);
/* 0, or the status with which the route turns the request away, as for redirect-if-not-tls. */
unsigned route_pass_admit(struct http_request *r, const struct route *route);
/* The fetch that would take the request to the route's backends. */
struct fetch *route_pass_fetch(struct http_request *r, const struct route *route);
/* How connections to those backends are kept. */
const struct keepalive *route_pass_keepalive(const struct http_request *r);
