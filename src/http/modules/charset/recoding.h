/* The tables of charset_map, and recoding a body by them. */
#pragma once

#include "core/conf.h"
#include "http/request.h"

struct recoding;

conf_setter charset_map_set;

/* Names ignore case. NULL if no charset_map joins the two. */
const struct recoding *recoding_find(const struct cycle *cycle, struct str from, struct str to);

/* From a filter: adds the stage. */
void recoding_start(struct http_request *r, const struct recoding *recoding);
