/* Writes "early" access logs as the response head goes out. It is the last filter. */
#include "event/modules/access_log/access_log.h"
#include "http/request.h"

static int log_head(struct http_request *r)
{
    if (r == r->main)
        access_log_write_early(&r->ctx);
    return 0;
}

static const struct http_hooks hooks = {.filter = log_head};

const struct module http_early_log_module = {
    .name = "http_early_log",
    .always = true,
    .http = &hooks,
};
