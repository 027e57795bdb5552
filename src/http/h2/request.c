/* Writes a request's head for an HTTP/2 backend, where an Upgrade becomes an extended CONNECT. */
#include "http/h2/backend.h"

#define WEBSOCKET_KEY STR("Sec-WebSocket-Key")

bool h2_exchange_wants_upgrade(const struct h2_exchange *e)
{
    const struct request_head *request = e->x->request;
    return request->method == METHOD_GET && !request->has_body && fields_has(&request->fields, FIELD_UPGRADE) &&
           http_request_of(e->x->ctx)->wants_upgrade &&
           field_name_is_valid(fields_get(&request->fields, FIELD_UPGRADE));
}

static void add_pseudo_headers(const struct h2_exchange *e, pseudo_fields *list)
{
    const struct request_head *request = e->x->request;
    struct pool *pool = e->stream.pool;
    pseudo_add(list, pool, STR(":method"), e->is_upgrade ? STR("CONNECT") : request->method_name);
    if (e->is_upgrade)
        pseudo_add(list, pool, STR(":protocol"), pool_lower(pool, fields_get(&request->fields, FIELD_UPGRADE)));
    if (request->method != METHOD_CONNECT) {
        struct str scheme = e->x->dial.tls ? STR("https") : STR("http");
        pseudo_add(list, pool, STR(":scheme"), request->scheme.len ? request->scheme : scheme);
        pseudo_add(list, pool, STR(":path"), escaped(pool, request->target, ESCAPE_TARGET));
    }
    struct str host = fields_get(&request->fields, FIELD_HOST);
    if (host.len || request->authority.len)
        pseudo_add(list, pool, STR(":authority"), host.len ? host : request->authority);
}

static void add_cookie_crumbs(pseudo_fields *list, struct pool *pool, const struct fields *fields)
{
    struct str cookies = fields_joined(fields, pool, FIELD_COOKIE);
    for (struct str crumb; str_next_item(&cookies, ';', &crumb);)
        pseudo_add(list, pool, STR("cookie"), crumb);
}

void h2_exchange_send_head(struct h2_exchange *e)
{
    struct exchange *x = e->x;
    const struct request_head *request = x->request;
    struct pool *pool = e->stream.pool;
    bool crumbles = http_v2_conf(x->ctx->scope)->cookie_crumbling;
    e->is_upgrade =
        h2_exchange_wants_upgrade(e) &&
        nghttp2_session_get_remote_settings(e->stream.session->lib, NGHTTP2_SETTINGS_ENABLE_CONNECT_PROTOCOL);

    pseudo_fields list = pseudo_fields_make(pool, request->fields.count + 7);
    add_pseudo_headers(e, &list);
    pseudo_add_all(&list, pool, &request->fields,
                   FIELD_BIT(FIELD_HOST) | FIELD_BIT(FIELD_CONTENT_LENGTH) | FIELD_BIT(FIELD_HTTP2_SETTINGS) |
                       (crumbles ? FIELD_BIT(FIELD_COOKIE) : 0));
    if (crumbles)
        add_cookie_crumbs(&list, pool, &request->fields);
    if (fields_has_token(&request->fields, FIELD_TE, STR("trailers")))
        pseudo_add(&list, pool, STR("te"), STR("trailers"));
    if (request->content_length >= 0 && !e->is_upgrade)
        pseudo_add(&list, pool, STR("content-length"), pool_number(pool, (uint64_t)request->content_length));

    h2_stream_send_head(&e->stream, list);
    if (!request->has_body && !e->is_upgrade && request->method != METHOD_CONNECT)
        h2_stream_send_body(&e->stream, NULL, true, NULL);
    exchange_connected(x);
}

void h2_exchange_accept_upgrade(struct h2_exchange *e)
{
    const struct fields *asked = &e->x->request->fields;
    struct response_head *response = &e->x->response;
    struct pool *pool = e->stream.pool;
    response->status = 101;
    response->content_length = LENGTH_UNKNOWN;
    fields_add(&response->fields, pool, FIELD_UPGRADE, fields_get(asked, FIELD_UPGRADE));
    fields_add(&response->fields, pool, FIELD_CONNECTION, STR("Upgrade"));

    struct str key = fields_get_named(asked, WEBSOCKET_KEY);
    if (!key.ptr)
        return;
    uint8_t digest[SHA1_SIZE];
    hash_sha1(pool_join(pool, key, STR("258EAFA5-E914-47DA-95CA-C5AB0DC85B11")), digest); /* RFC 6455, 1.3 */
    struct text accept = TEXT_IN(pool);
    text_base64(&accept, str_of((const char *)digest, sizeof(digest)));
    fields_remove_named(&response->fields, STR("Sec-WebSocket-Accept"));
    fields_add_named(&response->fields, pool, STR("Sec-WebSocket-Accept"), text_str(&accept));
}
