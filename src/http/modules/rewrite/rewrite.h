/* Following what the rewrite module does to a request. */
#pragma once

#include "core/conf.h"
#include "http/request.h"

/* Told of each directive that runs. `outcome` is a phrase, valid during the call. */
typedef void rewrite_tracer(struct http_request *r, const struct conf_node *directive, struct str outcome);

/* Call it before the request's phases run. */
void http_rewrite_trace(struct http_request *r, rewrite_tracer *tracer);
