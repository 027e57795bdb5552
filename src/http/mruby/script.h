/* mruby scripts, for the modules that run them. Guard calls with WEIR_HAVE_HTTP_MRUBY. */
#pragma once

#include "config.h"
#include "http/core.h"

/* It belongs to a cycle. */
struct script;

/* From a setter. The end of the load compiles it; if that fails for an `optional` one, it has no hooks.
 * Returns NULL after conf_error(). */
const struct script *script_load(struct conf *cf, struct str path, bool optional);
/* The script that the cycle has loaded by this path, or NULL. Any thread may call. */
const struct script *script_find(const struct cycle *cycle, struct str path);

/* For a content handler, which returns the result: runs the script's request hook and, unless that answers, `then`.
 * The response hook runs before those of the location and the server. */
int script_serve(struct http_request *r, const struct script *script, http_handler *then);
