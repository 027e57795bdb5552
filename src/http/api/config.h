/* The /config/ branch of the API: the servers of upstream groups, and edits to them. */
#pragma once

#include "http/api/json.h"

/* The tree under /config/. The caller owns it. */
json_t *config_tree(struct http_request *r);

/* Answers a PUT, PATCH or DELETE of `path`, which lies under /config/. Returns STEP_TAKEN. */
int config_write(struct http_request *r, struct str path);
