/* Taking in the head of a client's request, whatever its protocol: the checks, and the choice of server. */
#include "event/tls/tls.h"
#include "http/core.h"
#include "http/internal.h"
#include "http/phases.h"
#include "http/uri.h"

#define SINGLE_FIELDS                                                                                                  \
    (FIELD_BIT(FIELD_HOST) | FIELD_BIT(FIELD_CONTENT_LENGTH) | FIELD_BIT(FIELD_CONTENT_RANGE) |                        \
     FIELD_BIT(FIELD_TRANSFER_ENCODING) | FIELD_BIT(FIELD_EXPECT) | FIELD_BIT(FIELD_AUTHORIZATION) |                   \
     FIELD_BIT(FIELD_PROXY_AUTHORIZATION) | FIELD_BIT(FIELD_IF_MATCH) | FIELD_BIT(FIELD_IF_NONE_MATCH) |               \
     FIELD_BIT(FIELD_IF_MODIFIED_SINCE) | FIELD_BIT(FIELD_IF_UNMODIFIED_SINCE) | FIELD_BIT(FIELD_IF_RANGE))

unsigned http_refuse(struct http_request *r, unsigned status, const char *format, ...)
{
    va_list args;

    va_start(args, format);
    log_verror(&r->ctx.log, LEVEL_INFO, 0, format, args);
    va_end(args);
    return status;
}

static void choose_server(struct http_request *r, struct str name)
{
    const struct scope *server = binding_find_server(r->binding, name, &r->ctx);

    r->ctx.server = server ? server : r->binding->default_server;
    context_set_scope(&r->ctx, r->ctx.server);
}

struct http_request *http_request_create(struct client *client, const struct binding *binding,
                                         const struct http_transport *transport, void *stream)
{
    struct http_request *r = http_request_open(cycle_current, client, binding->default_server);

    r->binding = binding;
    r->transport = transport;
    r->stream = stream;
    r->ctx.log.action = "reading client request headers";
    client->requests++;
    http_count_request();
    if (WEIR_HAVE_SSL && client->secure) {
        struct str name = tls_client_server_name(client), port;

        if (name.len && binding->servers.count > 1 && uri_parse_host(r->ctx.pool, name, &name, &port))
            choose_server(r, name);
        r->early_data = tls_client_is_early(client);
    }
    return r;
}

static unsigned take_host(struct http_request *r, struct str authority)
{
    struct str host, port;

    if (!uri_parse_host(r->ctx.pool, authority, &host, &port))
        return http_refuse(r, 400, "client sent invalid host header");
    if (!r->host.len) {
        r->host = host;
        r->port = port;
        choose_server(r, host);
    }
    return 0;
}

unsigned http_request_authority(struct http_request *r, struct str authority)
{
    r->in.authority = authority;
    return take_host(r, authority);
}

unsigned http_request_target(struct http_request *r, struct str target)
{
    struct uri_parts parts;

    r->in.target = target;
    for (size_t i = 0; i < target.len; i++)
        if ((uint8_t)target.ptr[i] <= ' ' || target.ptr[i] == 0x7f)
            return http_refuse(r, 400, "client sent invalid request");
    if (!uri_parse(r->ctx.pool, target, http_settings(r)->merge_slashes, &parts))
        return http_refuse(r, 400, "client sent invalid request");
    r->uri = parts.path;
    r->args = parts.args;
    r->uri_was_escaped = parts.was_escaped;
    r->uri_is_original = true;
    return 0;
}

static bool is_ordinary_name(struct str name, bool underscores)
{
    for (size_t i = 0; i < name.len; i++) {
        char c = name.ptr[i];

        if (!char_is_alpha(c) && c != '-' && !char_is_digit(c) && (c != '_' || !underscores))
            return false;
    }
    return true;
}

unsigned http_request_field(struct http_request *r, struct field field)
{
    const struct http_core_conf *conf = http_settings(r);
    struct request_head *in = &r->in;

    if (field.id == FIELD_OTHER && conf->ignore_invalid_headers &&
        !is_ordinary_name(field.name, conf->underscores_in_headers))
        return http_refuse(r, 0, "client sent invalid header line: \"%.*s: %.*s\"", STR_ARG(field.name),
                           STR_ARG(field.value));
    if ((int64_t)in->fields.count >= conf->max_headers)
        return http_refuse(r, STATUS_HEADER_TOO_LARGE, "client sent too many header lines (max_headers)");
    if (in->fields.present & SINGLE_FIELDS & FIELD_BIT(field.id))
        return http_refuse(r, 400, "client sent duplicate header line: \"%.*s: %.*s\"", STR_ARG(field.name),
                           STR_ARG(field.value));
    fields_push(&in->fields, r->ctx.pool, field);
    if (field.id == FIELD_HOST)
        return take_host(r, field.value);
    if (field.id == FIELD_CONTENT_LENGTH && (in->content_length = str_to_number(field.value)) < 0)
        return http_refuse(r, 400, "client sent invalid \"Content-Length\" header");
    return 0;
}

static unsigned check_security(struct http_request *r)
{
    static const unsigned statuses[] = {[TLS_BAD_CERTIFICATE] = STATUS_BAD_CERTIFICATE,
                                        [TLS_NO_CERTIFICATE] = STATUS_NO_CERTIFICATE,
                                        [TLS_MISDIRECTED] = 421};

    if (!http_is_secure(r))
        return r->binding->ssl ? http_refuse(r, STATUS_PLAIN_TO_TLS, "client sent plain HTTP request to HTTPS port")
                               : 0;
    unsigned status = WEIR_HAVE_SSL ? statuses[tls_admit(&r->ctx)] : 0;
    if (status || !r->early_data)
        return status;
    if (!(r->in.method & (METHOD_GET | METHOD_HEAD | METHOD_OPTIONS)))
        return http_refuse(r, 425, "client sent an unsafe method as early data");
    fields_set(&r->in.fields, r->ctx.pool, FIELD_EARLY_DATA, STR("1"));
    return 0;
}

static unsigned check_head(struct http_request *r)
{
    if (!r->host.len) {
        if (r->in.version >= HTTP_11)
            return http_refuse(r, 400, "client sent %.*s request without \"Host\" header",
                               STR_ARG(http_version_name(r->in.version)));
        choose_server(r, r->host);
    }
    if (r->in.method == METHOD_CONNECT)
        r->uri = STR("/");
    if (r->in.method == METHOD_TRACE || (r->in.method == METHOD_CONNECT && !http_conf(r->ctx.server)->allows_connect))
        return http_refuse(r, 405, "client sent %.*s method", STR_ARG(r->in.method_name));
    if (!r->uri.len)
        return http_refuse(r, 400, "client sent invalid request");
    return check_security(r);
}

void http_request_start(struct http_request *r)
{
    if (r->ended)
        return;
    unsigned status = check_head(r);

    http_count_head(r);

    r->ctx.log.action = NULL;
    r->body->ended |= !r->in.has_body && r->in.version < HTTP_2;
    if (status)
        http_fail(r, status);
    else
        http_run_phases(r, PHASE_POST_READ);
}
