/* Building JSON trees, finding a way through them, and answering with them. */
#pragma once

#include "http/request.h"

#include <jansson.h>

/* Text that is not UTF-8, or holds NUL, has the offending bytes written as \xHH, in values and keys alike. */
json_t *api_text(struct str text);
json_t *api_count(uint64_t count);
/* Wall milliseconds, as "2026-05-13T10:30:15.123Z". */
json_t *api_time(uint64_t ms);

/* These take over `value`, and return it. */
json_t *api_put(json_t *object, const char *key, json_t *value);
json_t *api_put_named(json_t *object, struct str name, json_t *value);

/* Without the slashes at either end. */
struct str api_trim_path(struct str path);

/* These return STEP_TAKEN. The first does not take over `value`. */
int api_reply(struct http_request *r, unsigned status, const json_t *value);
int api_fail(struct http_request *r, unsigned status, const char *error, const char *format, ...) PRINTF(4, 5);
/* Answers with what `path` names under `root`, which it takes over, or with 404. */
int api_reply_subtree(struct http_request *r, json_t *root, struct str path);
/* Answers 405. */
int api_refuse_method(struct http_request *r, const char *allowed, const char *advice);

/* Whether the query has `name=value`. */
bool api_has_argument(const struct http_request *r, const char *pair);
