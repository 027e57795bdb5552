/* The error_page directive: what a failed request is redirected to. */
#include "http/core.h"
#include "http/output.h"
#include "http/status_page.h"

struct error_page {
    unsigned status;
    unsigned answer; /* the status that the client gets; 0 for whatever the target answers */
    bool has_answer; /* the directive has a "=" */
    const struct template *target;
};

struct error_page_conf {
    ARRAY(struct error_page) pages;
    bool recursive;
};

MODULE_CONF(http_error_page, struct error_page_conf)

static bool add_page(struct conf *cf, struct error_page page, struct str code)
{
    int64_t status = str_to_number(code);
    if (status < 0 || status == STATUS_CLIENT_GONE)
        return conf_error(cf, "invalid value \"%s\"", code.ptr);
    if (status < 300 || status > 599)
        return conf_error(cf, "value \"%s\" must be between 300 and 599", code.ptr);
    page.status = (unsigned)status;
    if (!page.has_answer)
        page.answer = http_public_status(page.status);
    struct error_page_conf *conf = cf->module_conf;
    *ARRAY_PUSH(cf->pool, &conf->pages) = page;
    return true;
}

static bool set_error_page(struct conf *cf, void *field)
{
    unsigned codes = cf->count - 1;
    struct error_page page = {.target = template_compile(cf, cf->args[codes])};
    struct str answer = cf->args[codes - 1];
    if (str_skip(&answer, "=")) {
        int64_t status = answer.len ? str_to_number(answer) : 0;
        if (--codes == 0 || status < 0 || status > 999 || (status && status < 200))
            return conf_error(cf, "invalid value \"%s\"", cf->args[codes].ptr);
        page.answer = (unsigned)status;
        page.has_answer = true;
    }
    for (unsigned i = 0; i < codes; i++)
        if (!add_page(cf, page, cf->args[i]))
            return false;
    return page.target != NULL;
}

static const struct error_page *page_for(const struct error_page_conf *conf, unsigned status)
{
    ARRAY_FOR(page, &conf->pages)
        if (page->status == status)
            return page;
    return NULL;
}

bool http_has_error_page(const struct http_request *r, unsigned status)
{
    return page_for(http_error_page_conf(r->ctx.scope), status) != NULL;
}

static bool is_redirect(unsigned status)
{
    return (status >= 301 && status <= 303) || status == 307 || status == 308;
}

static void follow(struct http_request *r, const struct error_page *page)
{
    struct str target = template_eval(page->target, &r->ctx);
    r->forced_status = page->answer;
    if (str_starts(target, STR("/"))) {
        struct str uri = str_cut(&target, '?');
        http_become_get(r);
        http_redirect(r, uri, target);
    } else if (str_starts(target, STR("@"))) {
        http_redirect_named(r, target);
    } else {
        http_set_location(r, target);
        http_send_status_page(r, page->has_answer && is_redirect(page->answer) ? page->answer : 302);
    }
}

/* After these, what else the client has sent cannot be trusted to start a request. */
static bool spoils_connection(unsigned status)
{
    return http_public_status(status) == 400 || status == 413 || status == 414 || status == 500 || status == 501;
}

void http_send_error_page(struct http_request *r, unsigned status)
{
    if (spoils_connection(status))
        r->keepalive = false;

    const struct error_page_conf *conf = http_error_page_conf(r->ctx.scope);
    const struct error_page *page = NULL;
    if (conf->pages.count && !r->in_error_page) {
        r->in_error_page = !conf->recursive;
        page = page_for(conf, status);
    }
    if (!page) {
        http_send_status_page(r, status);
        return;
    }
    r->forced_status = http_public_status(status); /* for a $status in the target */
    follow(r, page);
}

static const struct directive directives[] = {
    {"error_page", IN_HTTP_ANY | IN_LOCATION_IF,
     CONF_CUSTOM(struct error_page_conf, pages, set_error_page, 2, CONF_MANY, "code ... [=[response]] uri",
                 CONF_REPEAT),
     NULL,
     "Answers these statuses from a URI or named location, or redirects to a URL. \"=\" lets the target set the "
     "status, and \"=response\" sets it."},
    {"recursive_error_pages", IN_HTTP_ANY, CONF_FLAG(struct error_page_conf, recursive), "off",
     "Apply error_page again when an error page fails."},
    {0},
};

const struct module http_error_page_module = {
    .name = "http_error_page",
    .directives = directives,
    .conf_size = sizeof(struct error_page_conf),
    .always = true,
};
