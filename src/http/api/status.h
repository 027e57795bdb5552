/* All of weir's figures, as one JSON tree. The API, Prometheus and the dashboard show the same tree. */
#pragma once

#include "http/api/json.h"

/* The tree under /status/, with at least what lies on and under `path`. The caller owns it. */
json_t *status_tree(struct http_request *r, struct str path);

/* For status.c: one section each. */
json_t *status_of_upstreams(struct http_request *r, unsigned realm);
json_t *status_of_zones(struct http_request *r, unsigned kind);
