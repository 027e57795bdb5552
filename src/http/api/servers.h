/* A group's servers as JSON objects, whose members are the parameters of the `server` directive. */
#pragma once

#include "http/api/json.h"
#include "upstream/server.h"

/* The caller owns the result. */
json_t *server_to_json(const struct upstream_server *server, bool with_defaults, struct pool *pool);

struct server_problem {
    struct str field; /* absent if no one field is at fault */
    struct str text;  /* absent if nothing is wrong */
};

/* Makes a finished server in `pool`, from the parameters of `base` unless that is NULL, and then from `changes`, in
 * which null stands for the default. */
struct server_problem server_from_json(struct upstream_server *server, struct str name, enum realm realm,
                                       const struct upstream_server *base, json_t *changes, struct pool *pool);

bool server_has_field(struct str name, struct pool *pool);
