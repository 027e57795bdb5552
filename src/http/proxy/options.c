/* The options that every kind of backend has: one table, offered under each prefix. */
#include "http/proxy/fetch.h"
#include "paths.h"

#define ONLY(kind) (1 << (kind))
#define BUFFERED BACKENDS_BUFFERED
#define HTTP_LIKE (BUFFERED | ONLY(BACKEND_GRPC))

const struct directive_prefix backend_prefixes[BACKEND_KINDS + 1] = {
    [BACKEND_PROXY] = {"proxy_"},
    [BACKEND_GRPC] = {"grpc_", "http_grpc"},
    [BACKEND_UWSGI] = {"uwsgi_", "http_uwsgi"},
    [BACKEND_FASTCGI] = {"fastcgi_", "http_fastcgi"},
    [BACKEND_SCGI] = {"scgi_", "http_scgi"},
    [BACKEND_MEMCACHED] = {"memcached_", "http_memcached"},
    [BACKEND_TUNNEL] = {"tunnel_", "http_tunnel"},
};

static const struct conf_name conditions[] = {
    {"error", ON_ERROR},
    {"timeout", ON_TIMEOUT},
    {"denied", ON_DENIED},
    {"invalid_header", ON_INVALID_HEADER},
    {"invalid_response", ON_INVALID_HEADER},
    {"http_500", ON_HTTP_500},
    {"http_502", ON_HTTP_502},
    {"http_503", ON_HTTP_503},
    {"http_504", ON_HTTP_504},
    {"http_403", ON_HTTP_403},
    {"http_404", ON_HTTP_404},
    {"not_found", ON_HTTP_404},
    {"http_429", ON_HTTP_429},
    {"non_idempotent", ON_NON_IDEMPOTENT},
    {"updating", ON_UPDATING},
    {"off", ON_OFF},
    {0},
};

static const struct conf_name ignorable[] = {
    {"X-Accel-Redirect", IGNORE_ACCEL_REDIRECT},
    {"X-Accel-Expires", IGNORE_ACCEL_EXPIRES},
    {"X-Accel-Limit-Rate", IGNORE_ACCEL_LIMIT_RATE},
    {"X-Accel-Buffering", IGNORE_ACCEL_BUFFERING},
    {"X-Accel-Charset", IGNORE_ACCEL_CHARSET},
    {"Expires", IGNORE_EXPIRES},
    {"Cache-Control", IGNORE_CACHE_CONTROL},
    {"Set-Cookie", IGNORE_SET_COOKIE},
    {"Vary", IGNORE_VARY},
    {0},
};

#define F struct fetch_conf

static const struct directive directives[] = {
    {"bind", IN_HTTP_ANY, CONF_CUSTOM(F, dial.bind, dial_set_bind, 1, 2, "address [transparent] | off", 0), NULL,
     "Connect to backends from this local address."},
    {"bind_dynamic", IN_HTTP_ANY, CONF_FLAG(F, bind_dynamic), "off", "Evaluate the local address for each try."},
    {"request_dynamic", IN_HTTP_ANY, CONF_FLAG(F, request_dynamic), "off",
     "Build the request afresh for each backend that is tried.", HTTP_LIKE},
    {"allow_upstream", IN_HTTP_ANY, CONF_TEMPLATES(F, allow_upstream), NULL,
     "Connect to a backend only if every value is neither empty nor \"0\"; see $upstream_last_addr."},
    {"socket_keepalive", IN_HTTP_ANY, CONF_FLAG(F, dial.keepalive), "off", "Turn TCP keepalive on towards backends."},
    {"socket_rcvbuf", IN_HTTP_ANY, CONF_SIZE(F, dial.rcvbuf), NULL, "The receive buffer of a backend socket."},
    {"socket_sndbuf", IN_HTTP_ANY, CONF_SIZE(F, dial.sndbuf), NULL, "The send buffer of a backend socket."},
    {"connect_timeout", IN_HTTP_ANY, CONF_MSEC(F, connect_timeout), "60s",
     "How long connecting may take, with any TLS handshake."},
    {"send_timeout", IN_HTTP_ANY, CONF_MSEC(F, send_timeout), "60s",
     "How long a backend may take nothing of the request."},
    {"read_timeout", IN_HTTP_ANY, CONF_MSEC(F, read_timeout), "60s", "How long a backend may stay silent."},
    {"next_upstream", IN_HTTP_ANY, CONF_BITS(F, next_upstream, conditions), "error timeout",
     "When to pass a request on to the next backend."},
    {"next_upstream_tries", IN_HTTP_ANY, CONF_NUMBER(F, next_upstream_tries), "0",
     "The most backends to try for one request; 0 for all."},
    {"next_upstream_timeout", IN_HTTP_ANY, CONF_MSEC(F, next_upstream_timeout), "0",
     "How long after the first try another may begin; 0 for ever."},
    {"keepalive", IN_HTTP_ANY, CONF_NUMBER(F, keepalive.connections), "0",
     "Idle connections that each loop keeps for an address that has no upstream block.",
     ONLY(BACKEND_PROXY) | ONLY(BACKEND_GRPC) | ONLY(BACKEND_FASTCGI) | ONLY(BACKEND_MEMCACHED)},
    {"request_buffering", IN_HTTP_ANY, CONF_FLAG(F, request_buffering), "on",
     "Read the whole request body before asking a backend.", BUFFERED},
    {"pass_request_headers", IN_HTTP_ANY, CONF_FLAG(F, pass_request_headers), "on",
     "Pass the client's header fields on.", BUFFERED},
    {"pass_request_body", IN_HTTP_ANY, CONF_FLAG(F, pass_request_body), "on", "Pass the client's body on.", BUFFERED},
    {"ignore_client_abort", IN_HTTP_ANY, CONF_FLAG(F, ignore_client_abort), "off",
     "Go on with the backend when the client leaves.", BUFFERED},
    {"buffer_size", IN_HTTP_ANY, CONF_SIZE(F, buffer_size), "4k",
     "Raises the limit on a response head, and the memory for an unbuffered response, beyond their 64k."},
    {"max_header_size", IN_HTTP_ANY, CONF_SIZE(F, max_header_size), "64k", "The largest response head.", HTTP_LIKE},
    {"max_headers", IN_HTTP_ANY, CONF_NUMBER(F, max_headers), "500", "The most fields in a response head.", HTTP_LIKE},
    {"buffering", IN_HTTP_ANY, CONF_FLAG(F, buffering), "on",
     "Read the response as fast as it comes, and keep what a slow client has not taken. Nothing is held back either "
     "way.",
     BUFFERED},
    {"buffers", IN_HTTP_ANY, CONF_BUFFERS(F, buffers), "8 4k",
     "The memory for one buffered response; at least 64k is used.", BUFFERED},
    {"max_temp_file_size", IN_HTTP_ANY, CONF_SIZE(F, max_temp_file_size), "1024m",
     "The disk space for one buffered response; 0 for none.", BUFFERED},
    {"temp_path", IN_HTTP_ANY, CONF_DIRECTORY(F, temp_path), NULL, "Where buffered responses go.", BUFFERED},
    {"limit_rate", IN_HTTP_ANY, CONF_TEMPLATE(F, limit_rate), NULL,
     "Read a buffered response at no more than this many bytes a second.", BUFFERED},
    {"intercept_errors", IN_HTTP_ANY, CONF_FLAG(F, intercept_errors), "off",
     "Let error_page replace a backend's responses from status 300.", HTTP_LIKE},
    {"force_ranges", IN_HTTP_ANY, CONF_FLAG(F, force_ranges), "off",
     "Serve byte ranges whatever the backend's Accept-Ranges says.", BUFFERED},
    {"pass_trailers", IN_HTTP_ANY, CONF_FLAG(F, pass_trailers), "off", "Pass a response's trailer fields on.",
     ONLY(BACKEND_PROXY)},
    {"ignore_headers", IN_HTTP_ANY, CONF_BITS(F, ignore_headers, ignorable), NULL,
     "Do not act on these response fields.", HTTP_LIKE},
    {"hide_header", IN_HTTP_ANY, CONF_STRS(F, hide_headers, 1), NULL, "Keep a response field from the client.",
     HTTP_LIKE},
    {"pass_header", IN_HTTP_ANY, CONF_STRS(F, pass_headers, 1), NULL,
     "Pass on a response field that is otherwise hidden, such as Server.", HTTP_LIKE},
    {0},
};

static bool is_passed(const struct fetch_conf *conf, struct str name)
{
    ARRAY_FOR(passed, &conf->pass_headers)
        if (str_ieq(*passed, name))
            return true;
    return false;
}

static void derive_hidden(struct conf *cf, struct fetch_conf *conf)
{
    const uint64_t own = FIELD_BIT(FIELD_DATE) | FIELD_BIT(FIELD_SERVER) | FIELD_BIT(FIELD_X_PAD);

    conf->hidden = FIELD_BIT(FIELD_X_ACCEL_BUFFERING) | FIELD_BIT(FIELD_X_ACCEL_CHARSET) |
                   FIELD_BIT(FIELD_X_ACCEL_EXPIRES) | FIELD_BIT(FIELD_X_ACCEL_LIMIT_RATE) |
                   FIELD_BIT(FIELD_X_ACCEL_REDIRECT) | (cf->variant <= BACKEND_GRPC ? own : FIELD_BIT(FIELD_STATUS));
    conf->hidden_others = (str_array){0};
    ARRAY_FOR(name, &conf->hide_headers) {
        conf->hidden |= FIELD_BIT(field_id_of(*name));
        if (field_id_of(*name) == FIELD_OTHER && !is_passed(conf, *name))
            *ARRAY_PUSH(cf->pool, &conf->hidden_others) = *name;
    }
    ARRAY_FOR(name, &conf->pass_headers)
        conf->hidden &= ~FIELD_BIT(field_id_of(*name));
}

static void finish_scope(struct conf *cf)
{
    static const char *const temp_paths[BACKEND_KINDS] = {[BACKEND_PROXY] = WEIR_PROXY_TEMP_PATH,
                                                          [BACKEND_UWSGI] = WEIR_UWSGI_TEMP_PATH,
                                                          [BACKEND_FASTCGI] = WEIR_FASTCGI_TEMP_PATH,
                                                          [BACKEND_SCGI] = WEIR_SCGI_TEMP_PATH};

    if (!conf_owns(cf->scope, http_fetch_slot + cf->variant))
        return;
    struct fetch_conf *conf = conf_edit(cf, cf->scope, http_fetch_slot + cf->variant);

    derive_hidden(cf, conf);
    if (!(BUFFERED & ONLY(cf->variant))) /* these prefixes have no directives to say otherwise */
        conf->pass_request_headers = conf->pass_request_body = true;

    conf->keepalive = (struct keepalive){conf->keepalive.connections, false, 1000, (uint64_t)3600 * 1000, 60000};
    if (!conf->temp_path.ptr && temp_paths[cf->variant])
        conf->temp_path = conf_prefix_path(cf, str_c(temp_paths[cf->variant]));
}

static struct str response_field(struct context *ctx, const struct variable *variable)
{
    const struct fetch *f = http_request_of(ctx)->fetch;

    if (!f || !f->response)
        return STR_NULL;
    if (variable->arg == 'c')
        return fields_cookie(&f->response->fields, FIELD_SET_COOKIE, variable->suffix);
    const struct fields *fields = variable->arg == 't' ? f->trailers : &f->response->fields;

    return fields ? fields_joined_named(fields, ctx->pool, variable->suffix) : STR_NULL;
}

static const struct variable variables[] = {
    {"upstream_http_", VAR_HTTP | VAR_PREFIX, response_field, 'h', "A field of the backend's response."},
    {"upstream_trailer_", VAR_HTTP | VAR_PREFIX, response_field, 't', "A trailer field of the backend's response."},
    {"upstream_cookie_", VAR_HTTP | VAR_PREFIX, response_field, 'c', "A cookie that the backend's response sets."},
    {0},
};

#define BUFFER_TUNING(prefix) prefix "busy_buffers_size", prefix "temp_file_write_size"

static const char *const inert[] = {
    BUFFER_TUNING("proxy_"),
    BUFFER_TUNING("fastcgi_"),
    BUFFER_TUNING("uwsgi_"),
    BUFFER_TUNING("scgi_"),
    "proxy_headers_hash_bucket_size",
    "proxy_headers_hash_max_size",
    "proxy_send_lowat",
    "fastcgi_send_lowat",
    "tunnel_send_lowat",
    NULL,
};

const struct module http_fetch_module = {
    .name = "http_fetch",
    .directives = directives,
    .prefixes = backend_prefixes,
    .inert_directives = inert,
    .variables = variables,
    .conf_size = sizeof(struct fetch_conf),
    .finish_scope = finish_scope,
};
