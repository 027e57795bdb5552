/* The built-in pages for errors and redirects. */
#include "http/status_page.h"

#include "http/core.h"
#include "http/output.h"

#define PADDING_LINES 6

struct status_page_conf {
    bool msie_padding, msie_refresh;
};

MODULE_CONF(http_status_page, struct status_page_conf)

/* Monitors and scripts look for nginx's titles, which are not always the reason phrase. */
static const struct conf_name titles[] = {
    {"Moved Permanently", 301},
    {"Found", 302},
    {"See Other", 303},
    {"Temporary Redirect", 307},
    {"Permanent Redirect", 308},
    {"Bad Request", 400},
    {"Authorization Required", 401},
    {"Payment Required", 402},
    {"Forbidden", 403},
    {"Not Found", 404},
    {"Not Allowed", 405},
    {"Not Acceptable", 406},
    {"Proxy Authentication Required", 407},
    {"Request Time-out", 408},
    {"Conflict", 409},
    {"Gone", 410},
    {"Length Required", 411},
    {"Precondition Failed", 412},
    {"Request Entity Too Large", 413},
    {"Request-URI Too Large", 414},
    {"Unsupported Media Type", 415},
    {"Requested Range Not Satisfiable", 416},
    {"Misdirected Request", 421},
    {"Too Many Requests", 429},
    {"Request Header Or Cookie Too Large", STATUS_HEADER_TOO_LARGE},
    {"The SSL certificate error", STATUS_BAD_CERTIFICATE},
    {"No required SSL certificate was sent", STATUS_NO_CERTIFICATE},
    {"The plain HTTP request was sent to HTTPS port", STATUS_PLAIN_TO_TLS},
    {"Internal Server Error", 500},
    {"Not Implemented", 501},
    {"Bad Gateway", 502},
    {"Service Temporarily Unavailable", 503},
    {"Gateway Time-out", 504},
    {"HTTP Version Not Supported", 505},
    {"Insufficient Storage", 507},
    {0},
};

static const char *title_of(unsigned status)
{
    const struct conf_name *title = titles;
    while (title->name && title->value != status)
        title++;
    return title->name;
}

unsigned http_public_status(unsigned status)
{
    bool is_private = status >= STATUS_HEADER_TOO_LARGE && status <= STATUS_PLAIN_TO_TLS;
    return is_private ? 400 : status;
}

bool http_agent_has(const struct http_request *r, const char *word)
{
    struct str agent = fields_get(&r->in.fields, FIELD_USER_AGENT);
    return agent.len && str_find(agent, str_c(word)) >= 0 && str_find(agent, STR("Opera")) < 0;
}

/* These browsers show a page of their own in place of a short one. */
static bool wants_padding(const struct http_request *r, unsigned status)
{
    return status >= 400 && http_status_page_conf(r->ctx.scope)->msie_padding &&
           (http_agent_has(r, "MSIE ") || (http_agent_has(r, "Chrome/") && !http_agent_has(r, "Gecko/")));
}

static void write_page(struct text *page, struct http_request *r, unsigned status)
{
    unsigned shown = http_public_status(status);
    text_printf(page, "<html>\r\n<head><title>%u %s</title></head>\r\n<body>\r\n<center><h1>%u %s</h1></center>\r\n",
                shown, title_of(status), shown, title_of(shown));
    if (shown != status)
        text_printf(page, "<center>%s</center>\r\n", title_of(status));
    struct str signature = template_eval(http_settings(r)->server_tokens, &r->ctx);
    if (signature.len) {
        text_add(page, STR("<hr><center>"));
        text_escaped(page, signature, ESCAPE_HTML);
        text_add(page, STR("</center>\r\n"));
    }
    text_add(page, STR("</body>\r\n</html>\r\n"));
    for (unsigned i = wants_padding(r, status) ? PADDING_LINES : 0; i > 0; i--)
        text_add(page, STR("<!-- a padding to disable MSIE and Chrome friendly error page -->\r\n"));
}

static bool wants_refresh(const struct http_request *r, unsigned status)
{
    return (status == 301 || status == 302) && http_status_page_conf(r->ctx.scope)->msie_refresh &&
           fields_has(&r->out.fields, FIELD_LOCATION) && http_agent_has(r, "MSIE ");
}

/* Moves the Location field into the page. */
static void write_refresh(struct text *page, struct http_request *r)
{
    text_add(page, STR("<html><head><meta http-equiv=\"Refresh\" content=\"0; URL="));
    text_escaped(page, escaped(r->ctx.pool, fields_get(&r->out.fields, FIELD_LOCATION), ESCAPE_TARGET), ESCAPE_HTML);
    text_add(page, STR("\"></head><body></body></html>\r\n"));
    fields_remove(&r->out.fields, FIELD_LOCATION);
}

void http_send_status_page(struct http_request *r, unsigned status)
{
    char buffer[1024];
    struct text page = TEXT_ON(buffer, r->ctx.pool);
    if (wants_refresh(r, status)) {
        write_refresh(&page, r);
        status = 200;
    } else if (title_of(status)) {
        write_page(&page, r, status);
    }

    r->out.status = r->forced_status = http_public_status(status);
    r->skip_conditionals = true;
    if (page.len) {
        http_reply(r, r->out.status, STR("text/html"), text_str(&page));
        return;
    }
    r->out.content_length = 0;
    if (http_send_head(r))
        http_send_body(r, NULL, true);
}

static const struct directive directives[] = {
    {"msie_padding", IN_HTTP_ANY, CONF_FLAG(struct status_page_conf, msie_padding), "on",
     "Lengthen built-in error pages for Internet Explorer and Chrome, which hide short ones."},
    {"msie_refresh", IN_HTTP_ANY, CONF_FLAG(struct status_page_conf, msie_refresh), "off",
     "Send Internet Explorer a page that refreshes, in place of a 301 or 302."},
    {0},
};

const struct module http_status_page_module = {
    .name = "http_status_page",
    .directives = directives,
    .conf_size = sizeof(struct status_page_conf),
    .always = true,
};
