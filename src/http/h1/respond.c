/* Writing responses to an HTTP/1 client, and deciding what becomes of the connection. */
#include "http/core.h"
#include "http/h1/connection.h"
#include "http/h1/server.h"
#include "http/status_page.h"

static void add_status_line(struct text *text, unsigned status, struct str reason)
{
    text_add(text, status < 10 ? STR("HTTP/1.1 00") : status < 100 ? STR("HTTP/1.1 0") : STR("HTTP/1.1 "));
    text_number(text, status);
    text_char(text, ' ');
    text_add(text, reason.ptr ? reason : http_reason(status));
    text_add(text, STR("\r\n"));
}

static void queue_head(struct http_request *r, struct text *text)
{
    const struct h1_connection *h1 = r->stream;

    text_add(text, STR("\r\n"));
    chain_copy(&h1->conn->out, text_str(text));
    r->ctx.bytes_sent += text->len;
    r->head_bytes_sent += text->len;
}

static void send_interim(struct http_request *r, unsigned status, const struct fields *fields)
{
    char buffer[256];
    struct text text = TEXT_ON(buffer, r->ctx.pool);

    add_status_line(&text, status, STR_NULL);
    h1_write_fields(&text, fields);
    queue_head(r, &text);
    conn_flush(((struct h1_connection *)r->stream)->conn);
}

static bool browser_forbids_keepalive(const struct http_request *r, unsigned disabled)
{
    if (disabled & KEEPALIVE_MSIE6 && r->in.method == METHOD_POST && http_agent_has(r, "MSIE "))
        return http_agent_has(r, "MSIE 4.") || http_agent_has(r, "MSIE 5.") ||
               (http_agent_has(r, "MSIE 6.") && !http_agent_has(r, "SV1"));
    return disabled & KEEPALIVE_SAFARI && http_agent_has(r, "Safari/") && http_agent_has(r, "Mac OS X") &&
           !http_agent_has(r, "Chrome/") && !http_agent_has(r, "MSIE ");
}

static bool may_keep_alive(const struct http_request *r, const struct h1_connection *h1)
{
    const struct http_core_conf *conf = http_settings(r);
    const struct client *client = h1->client;
    bool is_delimited = r->header_only || h1->chunked || r->out.content_length >= 0;
    /* Without its 100, the client may or may not send the body. */
    bool body_is_in_doubt = h1->body.state != BODY_DONE && !r->body->started && fields_has(&r->in.fields, FIELD_EXPECT);

    return r->keepalive && is_delimited && !body_is_in_doubt && !r->is_tunnel && !client->is_draining &&
           conf->keepalive_timeout.idle && client->requests < conf->keepalive_requests &&
           clock_now() - client->started <= conf->keepalive_time &&
           !browser_forbids_keepalive(r, conf->keepalive_disable);
}

struct str h1_sent_field(const struct http_request *r, enum field_id id)
{
    time_t announced = http_settings(r)->keepalive_timeout.announced;

    if (r->in.version >= HTTP_2)
        return STR_NULL;
    if (id == FIELD_CONNECTION)
        return r->out.status == 101 ? STR("upgrade") : r->keepalive ? STR("keep-alive") : STR("close");
    if (id == FIELD_KEEP_ALIVE && r->keepalive && announced)
        return pool_printf(r->ctx.pool, "timeout=%lld", (long long)announced);
    if (id == FIELD_TRANSFER_ENCODING && r->transport == &h1_transport && ((struct h1_connection *)r->stream)->chunked)
        return STR("chunked");
    return STR_NULL;
}

static void add_own_field(struct text *text, const struct http_request *r, enum field_id id)
{
    struct field field = {field_name(id), h1_sent_field(r, id), id};

    if (field.value.ptr)
        h1_write_fields(text, &(struct fields){&field, 1});
}

static void open_tunnel(struct http_request *r, struct h1_connection *h1)
{
    h1->input = INPUT_BODY;
    h1->body.state = BODY_UNTIL_CLOSE;
    r->body->ended = r->body->is_whole = r->body->discarded = false;
    conn_resume(h1->conn);
    conn_set_handler(h1->conn, h1->conn->handler, h1);
}

static void send_head(struct http_request *r)
{
    const struct http_core_conf *conf = http_settings(r);
    struct h1_connection *h1 = r->stream;
    char buffer[1024];
    struct text text = TEXT_ON(buffer, r->ctx.pool);

    h1->conn->send_timeout = conf->send_timeout;
    h1->chunked = (r->out.content_length < 0 || r->expect_trailers) && r->in.version == HTTP_11 &&
                  conf->chunked_transfer_encoding && !r->header_only && !r->is_tunnel;
    r->keepalive = may_keep_alive(r, h1);
    if (r->in.version == HTTP_09)
        return;
    add_status_line(&text, r->out.status, r->out.reason);
    h1_write_fields(&text, &r->out.fields);
    if (h1->chunked)
        text_add(&text, STR("Transfer-Encoding: chunked\r\n"));
    else if (r->out.content_length >= 0)
        h1_write_length(&text, r->out.content_length);
    if (!r->is_tunnel || r->out.status == 101)
        add_own_field(&text, r, FIELD_CONNECTION);
    if (conf->keepalive_timeout.announced)
        add_own_field(&text, r, FIELD_KEEP_ALIVE);
    queue_head(r, &text);
    conn_flush(h1->conn);
    if (r->is_tunnel)
        open_tunnel(r, h1);
}

static void send_body(struct http_request *r, struct chain *body, bool last)
{
    const struct h1_connection *h1 = r->stream;
    struct chain *out = &h1->conn->out;
    size_t before = out->len;

    if (h1->chunked)
        h1_write_chunk(out, body, last, &r->trailers);
    else
        chain_move_all(out, body);
    r->ctx.bytes_sent += out->len - before;
    conn_flush(h1->conn);
}

static size_t backlog(const struct http_request *r)
{
    return conn_backlog(((const struct h1_connection *)r->stream)->conn);
}

static void want_body(struct http_request *r, size_t taken)
{
    struct h1_connection *h1 = r->stream;

    h1->wants_body = true;
    h1_pace_body(h1);
}

bool h1_needs_reset(const struct http_request *r)
{
    const struct h1_connection *h1 = r->stream;

    return !r->completed && r->head_sent && !h1->chunked && r->out.content_length < 0 && !r->is_tunnel;
}

/* Closing a socket with unread input resets it, which can destroy the response on its way. */
static struct conn_linger choose_lingering(const struct http_request *r, const struct h1_connection *h1)
{
    const struct http_core_conf *conf = http_settings(r);
    bool more_may_come = h1->is_broken || h1->body.state != BODY_DONE || h1->conn->paused || r->pipelined;

    if (h1_needs_reset(r))
        return (struct conn_linger){.resets = true};
    if (!r->head_sent)
        return (struct conn_linger){.resets = r->ctx.status == STATUS_CLOSE && conf->reset_timedout_connection};
    if (conf->lingering_close == LINGERING_ALWAYS || (conf->lingering_close == LINGERING_ON && more_may_come))
        return (struct conn_linger){conf->lingering_time, conf->lingering_timeout};
    return (struct conn_linger){0};
}

static void release(struct http_request *r)
{
    struct h1_connection *h1 = r->stream;

    if (r->completed && r->keepalive) {
        h1_await_next(h1, http_settings(r));
        return;
    }
    conn_finish(h1->conn, choose_lingering(r, h1));
    h1_forget(h1);
    client_detach(h1->client);
}

const struct http_transport h1_transport = {
    send_interim, send_head, send_body, backlog, want_body, release, .takes_pipes = true, .ends_when_empty = true,
};
