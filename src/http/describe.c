/* How a request is named in logs. */
#include "core/escape.h"
#include "http/internal.h"
#include "http/proxy/fetch.h"
#include "os/random.h"

struct str http_request_line(struct http_request *r)
{
    struct http_request *main = r->main;
    const struct request_head *in = &main->in;

    if (!main->line.ptr && in->method_name.len && (in->target.len || in->method == METHOD_CONNECT))
        main->line =
            pool_printf(r->ctx.pool, "%.*s %.*s %.*s", STR_ARG(in->method_name),
                        STR_ARG(in->target.len ? in->target : in->authority), STR_ARG(http_version_name(in->version)));
    return main->line;
}

struct str http_request_id(struct http_request *r)
{
    if (!r->main->id.ptr) {
        struct text text = TEXT_IN(r->ctx.pool);
        char bytes[16];

        random_bytes(bytes, sizeof bytes);
        text_hex(&text, str_of(bytes, sizeof bytes));
        r->main->id = text_str(&text);
    }
    return r->main->id;
}

void http_describe(const struct log *log, struct log_details *details)
{
    struct http_request *r = CONTAINER_OF((uintptr_t)log, struct http_request, ctx.log);
    char buffer[ADDR_TEXT_SIZE];
    struct text client = TEXT_ON(buffer, NULL);

    text_addr(&client, r->ctx.remote, false);
    log_detail(details, "client", client.len ? text_str(&client) : STR_NULL, DETAIL_BARE);
    log_detail(details, "server", server_conf(r->ctx.server)->name.len ? server_conf(r->ctx.server)->name : STR(""),
               DETAIL_BARE);
    log_detail(details, "request", http_request_line(r), DETAIL_QUOTED);
    log_detail(details, "subrequest", r->parent ? r->uri : STR_NULL, DETAIL_QUOTED);
    if (r->fetch)
        fetch_describe(r->fetch, details);
    struct str host = fields_get(&r->in.fields, FIELD_HOST);
    log_detail(details, "host", host.ptr ? host : r->in.authority, DETAIL_QUOTED);
    log_detail(details, "referrer", fields_get(&r->in.fields, FIELD_REFERER), DETAIL_QUOTED);
    log_detail(details, "request_id", http_request_id(r), DETAIL_JSON_ONLY);
}
