/* HTTP/1 towards backends, as a codec. */
#include "http/h1/client.h"
#include "http/h1/parse.h"
#include "http/proxy/fetch.h"

struct h1_client {
    enum { AT_STATUS, AT_FIELDS, AT_BODY } position;
    enum http_version version;
    struct h1_body body;
    bool chunks_request, keeps_alive;
};

static void encode_head(struct exchange *x, struct chain *out)
{
    struct h1_client *client = x->codec_state;
    const struct request_head *request = x->request;
    char buffer[2048];
    struct text text = TEXT_ON(buffer, x->ctx->pool);

    text_add(&text, request->method_name);
    text_char(&text, ' ');
    if (x->fetch->to_proxy && request->target.len)
        text_printf(&text, "%.*s://%.*s", STR_ARG(request->scheme), STR_ARG(request->authority));
    text_add(&text, request->target.len ? request->target : request->authority);
    text_add(&text, request->version == HTTP_10 ? STR(" HTTP/1.0\r\n") : STR(" HTTP/1.1\r\n"));
    if (!fields_has(&request->fields, FIELD_HOST))
        h1_write_fields(&text, &(struct fields){&(struct field){STR("Host"), request->authority}, 1});
    client->keeps_alive =
        x->keepalive->connections && !fields_has_token(&request->fields, FIELD_CONNECTION, STR("close"));
    if (!x->keepalive->connections && !fields_has(&request->fields, FIELD_CONNECTION))
        text_add(&text, STR("Connection: close\r\n"));
    client->chunks_request = request->has_body && request->content_length < 0;
    if (client->chunks_request)
        text_add(&text, STR("Transfer-Encoding: chunked\r\n"));
    else if (request->content_length >= 0)
        h1_write_length(&text, request->content_length);
    h1_write_fields(&text, &request->fields);
    text_add(&text, STR("\r\n"));
    chain_copy(out, text_str(&text));
}

static void encode_body(struct exchange *x, struct chain *body, bool last, struct chain *out)
{
    static const struct fields no_trailers;
    const struct h1_client *client = x->codec_state;

    /* A backend that merged a client's trailers into the head would take them for fields that weir had checked. */
    if (client->chunks_request)
        h1_write_chunk(out, body, last, &no_trailers);
    else
        chain_move_all(out, body);
}

/* Returns the line's whole length, or 0 if more is needed or the exchange has failed. */
static size_t take_line(struct exchange *x, struct str data, struct str *line)
{
    ssize_t len = h1_take_line(data, line);

    if (len < 0)
        exchange_fail(x, FAILURE_INVALID_HEADER, 0, "upstream sent invalid header: \"%.*s\"",
                      STR_ARG(str_take(*line, 80)));
    else if (line->len > x->max_head_size)
        exchange_too_big(x);
    if (x->closed || !len)
        return 0;
    *line = pool_str(x->ctx->pool, *line);
    return (size_t)len;
}

size_t h1_read_response_field(struct exchange *x, struct str data, bool *ended)
{
    struct str line;
    struct field field;
    size_t len = take_line(x, data, &line);

    *ended = len && !line.len;
    if (!len || *ended)
        return len;
    if (!h1_parse_field(line, &field)) {
        exchange_fail(x, FAILURE_INVALID_HEADER, 0, "upstream sent invalid header: \"%.*s\"",
                      STR_ARG(str_take(line, 80)));
        return 0;
    }
    /* Padding has been copied with the line, so it counts too. */
    x->fetch->head_size += line.len - MIN(line.len, field.name.len + strlen(": ") + field.value.len);
    return exchange_field(x, &x->response.fields, field) ? len : 0;
}

static size_t read_status(struct exchange *x, struct h1_client *client, struct str data)
{
    struct str line;
    bool may_be_http = str_starts(STR("HTTP/"), str_take(data, 5));
    size_t len = may_be_http ? take_line(x, data, &line) : 0;

    if (!may_be_http || (len && !h1_parse_status_line(line, &x->response, &client->version))) {
        exchange_fail(x, FAILURE_INVALID_HEADER, 0, "upstream sent no valid HTTP/1.0 header");
        return 0;
    }
    client->position = len ? AT_FIELDS : AT_STATUS;
    return len;
}

/* Returns NULL, or what is wrong. */
static const char *choose_framing(const struct exchange *x, struct h1_client *client)
{
    const struct response_head *response = &x->response;
    struct str coding = fields_joined(&response->fields, x->ctx->pool, FIELD_TRANSFER_ENCODING);
    unsigned status = response->status;

    if (coding.ptr && !str_ieq(coding, STR("chunked")))
        return "unknown \"Transfer-Encoding\"";
    if (coding.ptr && response->content_length >= 0)
        return "\"Content-Length\" and \"Transfer-Encoding\" headers at the same time";
    h1_body_of_length(&client->body, 0);
    if (status == 101 || (x->request->method == METHOD_CONNECT && status / 100 == 2)) {
        client->body.state = BODY_UNTIL_CLOSE;
        client->chunks_request = false;
    } else if (status == 204 || status == 304 || x->request->method == METHOD_HEAD) {
        return NULL;
    } else if (response->content_length >= 0) {
        h1_body_of_length(&client->body, (uint64_t)response->content_length);
    } else {
        client->body.state = coding.ptr ? BODY_CHUNK_SIZE : BODY_UNTIL_CLOSE;
    }
    return NULL;
}

static void read_keepalive(struct exchange *x, struct h1_client *client)
{
    const struct fields *fields = &x->response.fields;
    struct str parameters = fields_get(fields, FIELD_KEEP_ALIVE);

    if (client->version == HTTP_11 ? fields_has_token(fields, FIELD_CONNECTION, STR("close"))
                                   : !fields_has_token(fields, FIELD_CONNECTION, STR("keep-alive")))
        client->keeps_alive = false;
    for (struct str item; str_next_item(&parameters, ',', &item);) {
        int64_t seconds = str_ieq(str_cut(&item, '='), STR("timeout")) ? str_to_number(item) : -1;

        client->keeps_alive &= seconds != 0;
        if (seconds > 0)
            x->idle_timeout = (uint64_t)MIN(seconds, INT32_MAX) * 1000;
    }
}

/* While the head has not been passed on, the client can still be told with a status. */
static bool starts_badly(struct h1_body body, struct str data)
{
    struct h1_piece piece;

    return h1_body_next(&body, data, &piece) == H1_MALFORMED;
}

static void end_head(struct exchange *x, struct h1_client *client, struct str rest)
{
    if (x->response.status < 200 && x->response.status != 101) {
        client->position = AT_STATUS;
        exchange_head(x, false);
        return;
    }
    const char *problem = choose_framing(x, client);
    if (!problem && starts_badly(client->body, rest))
        problem = "invalid chunked response";
    if (problem) {
        exchange_fail(x, FAILURE_INVALID_HEADER, 0, "upstream sent %s", problem);
        return;
    }
    read_keepalive(x, client);
    x->is_http_10 = client->version == HTTP_10;
    client->position = AT_BODY;
    x->plain_body = client->body.state == BODY_BY_LENGTH ? client->body.left : 0;
    x->reusable = client->body.state == BODY_DONE && client->keeps_alive && !rest.len;
    exchange_head(x, client->body.state == BODY_DONE);
}

static size_t read_body(struct exchange *x, struct h1_client *client, struct str data)
{
    struct chain bytes = {0};
    struct h1_piece piece;
    size_t taken = 0;
    ssize_t len = 0;

    if (client->body.state == BODY_BY_LENGTH)
        client->body.left = x->plain_body; /* splice may have taken some */
    while (!x->closed && (len = h1_body_next(&client->body, str_drop(data, taken), &piece)) > 0) {
        taken += (size_t)len;
        chain_copy(&bytes, piece.data);
        if (piece.trailer.name.len)
            exchange_field(x, &x->trailers,
                           (struct field){pool_str(x->ctx->pool, piece.trailer.name),
                                          pool_str(x->ctx->pool, piece.trailer.value), piece.trailer.id});
    }
    bool last = client->body.state == BODY_DONE && len >= 0;

    x->plain_body = client->body.state == BODY_BY_LENGTH ? client->body.left : 0;
    x->body_framing += taken - bytes.len;
    x->reusable = last && client->keeps_alive && taken == data.len;
    if (last && taken < data.len)
        log_error(&x->ctx->log, LEVEL_WARN, 0, "upstream sent more data than its response has");
    exchange_body(x, &bytes, last);
    if (len < 0)
        exchange_fail(x, FAILURE_ERROR, 0, "upstream sent invalid chunked response");
    return taken;
}

static size_t decode(struct exchange *x, struct str data)
{
    struct h1_client *client = x->codec_state;
    size_t taken = 0;

    while (!x->closed && taken < data.len) {
        struct str rest = str_drop(data, taken);
        bool ended = false;

        if (client->position == AT_BODY)
            return taken + read_body(x, client, rest);
        size_t len =
            client->position == AT_STATUS ? read_status(x, client, rest) : h1_read_response_field(x, rest, &ended);
        if (!len)
            break;
        taken += len;
        if (ended)
            end_head(x, client, str_drop(data, taken));
    }
    exchange_progress(x);
    return taken;
}

static void on_eof(struct exchange *x)
{
    const struct h1_client *client = x->codec_state;

    if (client->body.state == BODY_UNTIL_CLOSE)
        exchange_body(x, NULL, true);
}

static bool allows_reuse(const struct exchange *x)
{
    return ((const struct h1_client *)x->codec_state)->keeps_alive;
}

const struct backend_codec h1_codec = {
    sizeof(struct h1_client), encode_head, encode_body, decode, on_eof, allows_reuse};
