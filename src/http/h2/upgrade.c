/* http2_upgrade: switches a cleartext HTTP/1.1 connection to HTTP/2 when a request offers "Upgrade: h2c". */
#include "http/h1/server.h"
#include "http/h2/server.h"

enum { SETTING_SIZE = 6, MOST_SETTINGS = 32 };

static bool offers_upgrade(const struct http_request *r)
{
    const struct fields *fields = &r->in.fields;
    return r->in.version == HTTP_11 && r == r->main && !r->internal && !http_is_secure(r) && !r->in.has_body &&
           r->in.method != METHOD_CONNECT && str_starts(r->in.target, STR("/")) &&
           fields_has_token(fields, FIELD_UPGRADE, STR("h2c")) &&
           fields_has_token(fields, FIELD_CONNECTION, STR("Upgrade")) &&
           fields_has_token(fields, FIELD_CONNECTION, STR("HTTP2-Settings"));
}

/* The request is asked again, as stream 1. */
static void repeat_request(struct h2_server *server, const struct request_head *head, struct pool *pool)
{
    pseudo_fields fields = pseudo_fields_make(pool, head->fields.count + 4);
    pseudo_add(&fields, pool, STR(":method"), head->method_name);
    pseudo_add(&fields, pool, STR(":scheme"), STR("http"));
    pseudo_add(&fields, pool, STR(":authority"),
               head->authority.ptr ? head->authority : fields_get(&head->fields, FIELD_HOST));
    pseudo_add(&fields, pool, STR(":path"), head->target);
    pseudo_add_all(&fields, pool, &head->fields, FIELD_BIT(FIELD_HOST) | FIELD_BIT(FIELD_HTTP2_SETTINGS));

    server->last_id = 1;
    struct h2_request *request = h2_request_open(server, server->last_id);
    ARRAY_FOR(field, &fields)
        pseudo_field(&request->message, request->r, field->name, field->value);
    h2_request_start(request, true);
}

int h2_upgrade_handler(struct http_request *r)
{
    if (!fields_has(&r->in.fields, FIELD_HTTP2_SETTINGS) || !http_v2_conf(r->ctx.server)->upgrade ||
        !offers_upgrade(r) || !h2_is_enabled(r->binding->default_server, r->binding) ||
        !h2_is_enabled(r->ctx.server, r->binding) || r->ctx.client->is_draining)
        return STEP_NEXT;
    struct pool *pool = r->ctx.pool;
    struct str settings = base64_decode(pool, fields_joined(&r->in.fields, pool, FIELD_HTTP2_SETTINGS), true);
    if (!settings.ptr || settings.len % SETTING_SIZE || settings.len / SETTING_SIZE > MOST_SETTINGS) {
        log_error(&r->ctx.log, LEVEL_INFO, 0, "client sent invalid \"HTTP2-Settings\" header");
        return 400;
    }

    struct conn *conn = h1_hand_over(r);
    if (!conn)
        return STEP_NEXT;

    chain_copy(&conn->out, STR("HTTP/1.1 101 Switching Protocols\r\nConnection: Upgrade\r\nUpgrade: h2c\r\n\r\n"));
    struct h2_server *server = h2_server_open(conn, r->ctx.client);
    if (!server)
        return STEP_TAKEN;

    if (nghttp2_session_upgrade2(server->session.lib, (const uint8_t *)settings.ptr, settings.len,
                                 r->in.method == METHOD_HEAD, NULL))
        h2_session_fail(&server->session, NGHTTP2_PROTOCOL_ERROR, "sent invalid \"HTTP2-Settings\" header");
    else if (h2_server_refresh(server))
        repeat_request(server, &r->in, pool);
    return STEP_TAKEN;
}
