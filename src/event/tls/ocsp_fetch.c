/* Fetches one response from an OCSP responder, with an HTTP/1.0 GET (RFC 6960, appendix A). */
#include "core/escape.h"
#include "event/dns/resolver.h"
#include "event/tls/ocsp.h"
#include "event/tls/outgoing.h"

#include <errno.h>

#define TIMEOUT_MS 10000
#define MAX_HEAD 8192
#define MAX_ADDRESSES 4

struct ocsp_fetch {
    struct pool *pool;
    ocsp_handler *handler;
    void *owner;
    struct endpoint responder;
    struct str request;
    struct dns_lookup lookup;
    addr_array addresses;
    size_t tried;
    struct conn *conn;
    struct text reply;
    struct str response;
    const char *problem;
    struct defer report;
};

static const char *parse_url(struct endpoint *endpoint, struct str url)
{
    if (!str_istarts(url, STR("http://")))
        return "invalid URL prefix";
    for (size_t i = 0; i < url.len; i++)
        if ((uint8_t)url.ptr[i] <= ' ')
            return "invalid character";
    url = str_drop(url, strlen("http://"));
    /* A certificate may name the responder, and must not aim weir at a local socket. */
    return str_istarts(url, STR("unix:")) ? "invalid host" : endpoint_parse(endpoint, url);
}

const char *ocsp_check_url(struct str url)
{
    struct endpoint endpoint;
    return parse_url(&endpoint, url);
}

bool ocsp_set_responder(struct conf *cf, void *field)
{
    const char *problem = cf->args[0].len ? ocsp_check_url(cf->args[0]) : NULL;
    *(struct str *)field = cf->args[0];
    return !problem || conf_error(cf, "%s in OCSP responder \"%s\"", problem, cf->args[0].ptr);
}

static void hang_up(struct ocsp_fetch *fetch)
{
    if (fetch->conn)
        conn_close(fetch->conn);
    fetch->conn = NULL;
}

void ocsp_fetch_cancel(struct ocsp_fetch *fetch)
{
    hang_up(fetch);
    dns_lookup_cancel(&fetch->lookup);
    defer_cancel(&fetch->report);
    pool_destroy(fetch->pool);
}

static void report(struct defer *defer)
{
    struct ocsp_fetch *fetch = CONTAINER_OF(defer, struct ocsp_fetch, report);
    fetch->handler(fetch->owner, fetch->response, fetch->problem);
    ocsp_fetch_cancel(fetch);
}

static void finish(struct ocsp_fetch *fetch, const char *problem)
{
    hang_up(fetch);
    fetch->problem = problem;
    loop_defer(&fetch->report);
}

static void try_next_address(struct ocsp_fetch *fetch, const char *problem);

static int64_t content_length(struct str head)
{
    while (head.len) {
        struct str value = str_cut(&head, '\n');
        if (str_ieq(str_cut(&value, ':'), STR("Content-Length")))
            return str_to_number(str_trim(str_cut(&value, '\r')));
    }
    return -1;
}

static bool is_success(struct str head)
{
    return str_starts(str_cut(&head, ' '), STR("HTTP/1.")) && str_starts(head, STR("200"));
}

/* Splits the reply at its empty line; the body is absent if there is none yet. */
static struct str body_of(struct str reply, struct str *head)
{
    struct str rest = reply;
    while (rest.ptr) {
        struct str line = str_cut(&rest, '\n');
        if (rest.ptr && (!line.len || str_is(line, "\r")))
            break;
    }
    *head = str_take(reply, reply.len - rest.len);
    return rest;
}

static void examine_reply(struct ocsp_fetch *fetch, bool has_ended)
{
    struct str head;
    struct str body = body_of(text_str(&fetch->reply), &head);
    int64_t length = body.ptr ? content_length(head) : -1;
    if (head.len > MAX_HEAD || body.len > OCSP_MAX_RESPONSE) {
        try_next_address(fetch, "OCSP responder sent too much");
    } else if (body.ptr && !is_success(head)) {
        try_next_address(fetch, "OCSP responder sent an invalid or unsuccessful status line");
    } else if (body.ptr && (length < 0 ? has_ended : body.len >= (size_t)length)) {
        fetch->response = str_take(body, (size_t)length);
        finish(fetch, NULL);
    } else if (has_ended) {
        try_next_address(fetch, "OCSP responder prematurely closed connection");
    }
}

static size_t on_data(struct conn *conn, struct str data)
{
    struct ocsp_fetch *fetch = conn->owner;
    text_add(&fetch->reply, data);
    examine_reply(fetch, false);
    return data.len;
}

static const char *describe_error(struct ocsp_fetch *fetch, int error)
{
    return pool_printf(fetch->pool, "the connection to the OCSP responder failed (%d: %s)", error, strerror(error)).ptr;
}

static void on_end(struct conn *conn, int error)
{
    if (error)
        try_next_address(conn->owner, describe_error(conn->owner, error));
    else
        examine_reply(conn->owner, true);
}

static void on_timeout(struct conn *conn)
{
    try_next_address(conn->owner, "OCSP responder timed out");
}

static void try_next_address(struct ocsp_fetch *fetch, const char *problem)
{
    static const struct conn_handler handler = {.on_data = on_data, .on_end = on_end, .on_timeout = on_timeout};
    hang_up(fetch);
    if (fetch->tried == MIN(fetch->addresses.count, MAX_ADDRESSES)) {
        finish(fetch, problem);
        return;
    }
    struct addr *addr = &fetch->addresses.items[fetch->tried++];
    addr_set_port(addr, fetch->responder.port ? fetch->responder.port : 80);
    fetch->reply = TEXT_IN(fetch->pool);
    fetch->conn = outgoing_connect(addr, &handler, fetch);
    if (!fetch->conn) {
        finish(fetch, describe_error(fetch, errno));
        return;
    }
    timer_set(&fetch->conn->timer, TIMEOUT_MS);
    chain_copy(&fetch->conn->out, fetch->request);
    conn_flush(fetch->conn);
}

static void on_resolved(struct dns_lookup *lookup, const struct dns_answer *answer)
{
    struct ocsp_fetch *fetch = CONTAINER_OF(lookup, struct ocsp_fetch, lookup);
    if (answer->status != DNS_OK) {
        finish(fetch, pool_printf(fetch->pool, "%.*s could not be resolved (%s)", STR_ARG(fetch->responder.host),
                                  dns_status_text(answer->status))
                          .ptr);
        return;
    }
    for (size_t i = 0; i < answer->count; i++)
        *ARRAY_PUSH(fetch->pool, &fetch->addresses) = answer->addresses[i].addr;
    try_next_address(fetch, NULL);
}

static struct str http_request_for(const struct endpoint *responder, struct str der, struct pool *pool)
{
    struct text encoded = TEXT_IN(pool);
    struct text request = TEXT_IN(pool);
    text_base64(&encoded, der);
    text_printf(&request, "GET %.*s%s", STR_ARG(responder->uri), str_ends(responder->uri, STR("/")) ? "" : "/");
    text_escaped(&request, text_str(&encoded), ESCAPE_COMPONENT);
    text_printf(&request, " HTTP/1.0\r\nHost: %.*s\r\n\r\n", STR_ARG(responder->authority));
    return text_str(&request);
}

struct ocsp_fetch *ocsp_fetch_start(const struct scope *scope, struct str url, struct str request,
                                    ocsp_handler *handler, void *owner)
{
    struct pool *pool = pool_create();
    struct ocsp_fetch *fetch = POOL_NEW(pool, struct ocsp_fetch);
    *fetch = (struct ocsp_fetch){.pool = pool, .handler = handler, .owner = owner, .report.run = report};
    const char *problem = parse_url(&fetch->responder, pool_str(pool, url));
    if (problem) {
        finish(fetch, pool_printf(pool, "%s in OCSP responder", problem).ptr);
        return fetch;
    }
    fetch->request = http_request_for(&fetch->responder, request, pool);
    if (fetch->responder.addr.len) {
        *ARRAY_PUSH(pool, &fetch->addresses) = fetch->responder.addr;
        try_next_address(fetch, NULL);
    } else {
        dns_lookup_start(&fetch->lookup, scope, fetch->responder.host, on_resolved);
    }
    return fetch;
}
