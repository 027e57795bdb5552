/* Running a request through the handlers and filters of the modules in use. */
#pragma once

#include "http/request.h"

/* Runs the phases from `phase` on, until a handler takes the request. */
void http_run_phases(struct http_request *r, enum phase phase);

/* Before a cycle has any request: lists the handlers and filters of the modules in use, or of those among them that
 * `wanted` accepts. */
void http_choose_handlers(struct cycle *cycle, bool (*wanted)(const struct module *module));

/* For the core. */
void http_run_log_phase(struct http_request *r);
/* Returns 0, or the status that a filter answered with. */
unsigned http_run_filters(struct http_request *r);
