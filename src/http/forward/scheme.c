/* require_http_scheme: refuses a request whose scheme is not that of its connection. */
#include "http/transport.h"

struct scheme_conf {
    bool required;
};

MODULE_CONF(http_require_scheme, struct scheme_conf)

static int check_scheme(struct http_request *r)
{
    struct str scheme = r->in.scheme;

    if (!http_require_scheme_conf(r->ctx.scope)->required || !scheme.ptr ||
        str_ieq(scheme, http_is_secure(r) ? STR("https") : STR("http")))
        return STEP_NEXT;
    return (int)http_refuse(r, 400, "client sent scheme \"%.*s\" (require_http_scheme)", STR_ARG(scheme));
}

static const struct directive directives[] = {
    {"require_http_scheme", IN_HTTP | IN_SERVER, CONF_FLAG(struct scheme_conf, required), "off",
     "Refuse a request that names a scheme other than https with TLS, or http without."},
    {0},
};

static const struct http_hooks hooks = {.phases[PHASE_POST_READ] = check_scheme};

const struct module http_require_scheme_module = {
    .name = "http_require_scheme",
    .directives = directives,
    .conf_size = sizeof(struct scheme_conf),
    .http = &hooks,
};
