/* The dashboard directive: one page, which asks its own URL for the status tree. */
#include "core/escape.h"
#include "http/api/status.h"
#include "http/core.h"
#include "http/output.h"

#include <openssl/sha.h>

static const unsigned char page_bytes[] = {
#include "embed/dashboard.inc"
};

static const struct str page = {(const char *)page_bytes, sizeof(page_bytes)};

struct http_dashboard_conf {
    struct str policy;
};

MODULE_CONF(http_dashboard, struct http_dashboard_conf)

static int send_dashboard(struct http_request *r)
{
    struct fields *fields = &r->out.fields;
    if (!(r->in.method & (METHOD_GET | METHOD_HEAD)))
        return 405;
    if (api_has_argument(r, "data=status"))
        return api_reply_subtree(r, status_tree(r, STR("")), STR(""));
    fields_add_named(fields, r->ctx.pool, STR("Content-Security-Policy"), http_dashboard_conf(r->ctx.scope)->policy);
    fields_add_named(fields, r->ctx.pool, STR("X-Content-Type-Options"), STR("nosniff"));
    fields_set(fields, r->ctx.pool, FIELD_CACHE_CONTROL, STR("no-cache"));
    return http_reply(r, 200, STR("text/html; charset=utf-8"), page);
}

/* Allows the page's one element of this name, by the hash of its content. */
static void allow_element(struct text *policy, const char *name)
{
    struct str opening = pool_printf(policy->pool, "<%s>", name);
    struct str content = str_drop(page, (size_t)str_find(page, opening) + opening.len);
    content = str_take(content, (size_t)str_find(content, pool_printf(policy->pool, "</%s>", name)));
    unsigned char digest[SHA256_DIGEST_LENGTH];
    SHA256((const unsigned char *)content.ptr, content.len, digest);
    text_printf(policy, "; %s-src 'sha256-", name);
    text_base64(policy, str_of((const char *)digest, sizeof(digest)));
    text_char(policy, '\'');
}

static bool set_dashboard(struct conf *cf, void *field)
{
    struct text policy = TEXT_IN(cf->pool);
    text_add(&policy, STR("default-src 'none'; connect-src 'self'; img-src data:; base-uri 'none'; form-action 'none'; "
                          "frame-ancestors 'none'; require-trusted-types-for 'script'"));
    allow_element(&policy, "script");
    allow_element(&policy, "style");
    *(struct str *)field = text_str(&policy);
    http_set_handler(cf, send_dashboard, true);
    return true;
}

static const struct directive directives[] = {
    {"dashboard", IN_LOCATION, CONF_CUSTOM(struct http_dashboard_conf, policy, set_dashboard, 0, 0, "", 0), NULL,
     "Serve a page with live traffic, latency, peer health and cache figures."},
    {0},
};

const struct module http_dashboard_module = {
    .name = "http_dashboard",
    .directives = directives,
    .conf_size = sizeof(struct http_dashboard_conf),
};
