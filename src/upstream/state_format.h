/* The text of a state file. It does no I/O. */
#pragma once

#include "upstream/server.h"

/* Writes those of `servers` that live edits have added, changed or removed. */
struct str state_format(const upstream_server_array *servers, struct pool *pool);

/* Returns absent, or what is wrong. That never quotes the text: the master may read what the worker must not see. */
struct str state_parse(struct str text, enum realm realm, struct pool *pool, upstream_server_array *edits);
