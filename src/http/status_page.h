/* The built-in pages for errors and redirects. For the request's loop. */
#pragma once

#include "http/request.h"

/* What clients are told for `status`: 400 for those that only weir's own code sees. */
unsigned http_public_status(unsigned status);

/* Answers with the page for `status`, or with an empty body if it has none. */
void http_send_status_page(struct http_request *r, unsigned status);

/* Whether User-Agent has `word`, and is not Opera posing as another browser. */
bool http_agent_has(const struct http_request *r, const char *word);
