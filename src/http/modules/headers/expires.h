/* The expires directive. */
#pragma once

#include "core/template.h"
#include "http/request.h"

enum expiry_kind { EXPIRY_OFF, EXPIRY_EPOCH, EXPIRY_MAX, EXPIRY_AFTER_NOW, EXPIRY_AFTER_MODIFIED, EXPIRY_DAILY };

struct expiry {
    enum expiry_kind kind;
    time_t seconds;
    const struct template *value; /* if not NULL, it is read for each response */
};

conf_setter expiry_set;

/* Sets Expires and Cache-Control in the response. */
void expiry_apply(const struct expiry *expiry, struct http_request *r);
