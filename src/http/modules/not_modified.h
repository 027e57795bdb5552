/* Conditional requests, for a filter that must judge them before the not_modified filter does. */
#pragma once

#include "http/request.h"

/* Turns the response into a 304, or returns 412, as the If-* fields ask. They are not judged again.
 * With `by_standard`, an entity tag overrules a date, and any date from Last-Modified on is current. */
int http_check_conditions(struct http_request *r, bool by_standard);
