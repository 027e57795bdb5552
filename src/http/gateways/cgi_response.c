/* A response with CGI's head: a Status field, or an HTTP status line. */
#include "http/gateways/cgi.h"
#include "http/h1/client.h"
#include "http/h1/parse.h"

/* Returns how many bytes it took; the position moves on once it knows whether there is such a line. */
static size_t read_status_line(struct exchange *x, struct cgi_response *response, struct str data)
{
    struct str line;
    enum http_version version;
    ssize_t len = str_starts(STR("HTTP/"), str_take(data, 5)) ? h1_take_line(data, &line) : H1_MALFORMED;

    if (len == 0 && data.len <= x->max_head_size)
        return 0;
    response->position = CGI_AT_FIELDS;
    return len > 0 && h1_parse_status_line(pool_str(x->ctx->pool, line), &x->response, &version) ? (size_t)len : 0;
}

static bool settle_status(struct exchange *x)
{
    struct response_head *head = &x->response;
    struct str given = fields_get(&head->fields, FIELD_STATUS), reason = given;

    if (head->status)
        return true;
    if (!given.ptr) {
        head->status = fields_has(&head->fields, FIELD_LOCATION) ? 302 : 200;
        return true;
    }
    int64_t status = str_to_number(str_take(str_cut(&reason, ' '), 3));

    if (status < 100) {
        exchange_fail(x, FAILURE_INVALID_HEADER, 0, "upstream sent invalid status \"%.*s\"", STR_ARG(given));
        return false;
    }
    head->status = (unsigned)status;
    head->reason = reason.len ? reason : STR_NULL;
    return true;
}

static void end_head(struct exchange *x, struct cgi_response *response, bool framed)
{
    if (!settle_status(x))
        return;
    unsigned status = x->response.status;
    bool is_empty = x->request->method == METHOD_HEAD || status == 204 || status == 304;

    response->position = status < 200 && status != 101 ? CGI_AT_START : CGI_AT_BODY;
    response->body_left = is_empty ? 0 : status == 101 ? LENGTH_UNKNOWN : x->response.content_length;
    response->has_warned = is_empty;
    exchange_head(x, response->body_left == 0 && !framed);
}

size_t cgi_read_head(struct exchange *x, struct cgi_response *response, struct str data, bool framed)
{
    size_t taken = 0;

    while (!x->closed && response->position != CGI_AT_BODY && taken < data.len) {
        bool ended = false;

        if (response->position == CGI_AT_START)
            taken += read_status_line(x, response, str_drop(data, taken));
        size_t len = response->position == CGI_AT_FIELDS ? h1_read_response_field(x, str_drop(data, taken), &ended) : 0;
        if (!len)
            break;
        taken += len;
        if (ended)
            end_head(x, response, framed);
    }
    exchange_progress(x);
    return taken;
}

struct str cgi_take_body(struct exchange *x, struct cgi_response *response, struct str data)
{
    if (response->body_left < 0)
        return data;
    if (data.len > (uint64_t)response->body_left && !response->has_warned) {
        response->has_warned = true;
        log_error(&x->ctx->log, LEVEL_WARN, 0, "upstream sent more data than specified in \"Content-Length\" header");
    }
    data = str_take(data, (size_t)response->body_left);
    response->body_left -= (int64_t)data.len;
    return data;
}

void cgi_end(struct exchange *x, const struct cgi_response *response)
{
    if (response->position == CGI_AT_BODY && response->body_left <= 0)
        exchange_body(x, NULL, true);
    else
        exchange_fail(x, FAILURE_ERROR, 0, "upstream prematurely closed connection");
}

size_t cgi_decode_stream(struct exchange *x, struct str data)
{
    struct cgi_response *response = x->codec_state;

    if (response->position != CGI_AT_BODY)
        return cgi_read_head(x, response, data, false);
    struct str body = cgi_take_body(x, response, data);

    exchange_bytes(x, body, response->body_left == 0);
    return data.len;
}

void cgi_end_stream(struct exchange *x)
{
    cgi_end(x, x->codec_state);
}
