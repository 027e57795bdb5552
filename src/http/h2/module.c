/* The directives, variable and hooks of the http_v2 module. */
#include "http/h2/backend.h"
#include "http/h2/server.h"

enum { LARGEST_TABLE = 1024 * 1024, MOST_STREAMS = 100000 };

static bool set_preread_size(struct conf *cf, void *field)
{
    return conf_read_size(cf, cf->args[0], 0, NGHTTP2_MAX_WINDOW_SIZE, field);
}

static bool set_chunk_size(struct conf *cf, void *field)
{
    size_t *size = field;
    if (!conf_read_size(cf, cf->args[0], 1, INT64_MAX, size))
        return false;
    *size = MIN(*size, H2_LARGEST_FRAME);
    return true;
}

static bool set_padding(struct conf *cf, void *field)
{
    return conf_read_size(cf, cf->args[0], 0, UINT8_MAX + 1, field);
}

static bool set_window(struct conf *cf, void *field)
{
    struct h2_window *window = field;
    window->connection = NGHTTP2_MAX_WINDOW_SIZE;
    return conf_read_size(cf, cf->args[0], 1, NGHTTP2_MAX_WINDOW_SIZE, &window->stream) &&
           (cf->count == 1 || conf_read_size(cf, cf->args[1], NGHTTP2_INITIAL_CONNECTION_WINDOW_SIZE,
                                             NGHTTP2_MAX_WINDOW_SIZE, &window->connection));
}

static bool set_table_size(struct conf *cf, void *field)
{
    struct h2_table_size *size = field;
    *size = (struct h2_table_size){NGHTTP2_DEFAULT_HEADER_TABLE_SIZE, NGHTTP2_DEFAULT_HEADER_TABLE_SIZE};
    for (unsigned i = 0; i < cf->count; i++) {
        struct str arg = cf->args[i];
        bool is_encoder = str_skip(&arg, "encoder=");
        if (!is_encoder && !str_skip(&arg, "decoder="))
            return conf_invalid(cf, arg);
        if (!conf_read_size(cf, arg, 0, LARGEST_TABLE, is_encoder ? &size->encoder : &size->decoder))
            return false;
    }
    return true;
}

static bool set_push(struct conf *cf, void *field)
{
    template_array *pushes = field;
    if (str_is(cf->args[0], "off"))
        return !pushes->count || conf_error(cf, "\"off\" parameter cannot be used with URI");
    const struct conf_node *first = conf_given(cf->scope, "http2_push");
    if (first && first->count == 1 && str_is(first->args[0], "off"))
        return conf_error(cf, "URI cannot be used with \"off\" parameter");
    return conf_set_templates(cf, pushes);
}

static bool set_trace(struct conf *cf, void *field)
{
    static const struct conf_name subjects[] = {
        {"requests", TRACE_REQUESTS}, {"responses", TRACE_RESPONSES}, {"frames", TRACE_FRAMES}, {0}};
    struct h2_trace *trace = field;
    *trace = (struct h2_trace){0};
    if (str_is(cf->args[0], "off"))
        return cf->count == 1 || conf_invalid(cf, cf->args[1]);
    if (str_starts(cf->args[0], STR("syslog:")))
        return conf_error(cf, "\"http2_trace\" writes records of several lines, which syslog cannot take");
    unsigned what = cf->count == 1 ? TRACE_REQUESTS | TRACE_RESPONSES : 0;
    for (unsigned i = 1; i < cf->count; i++) {
        const struct conf_name *subject = conf_find_name(subjects, cf->args[i]);
        if (!subject)
            return conf_invalid(cf, cf->args[i]);
        what |= subject->value;
    }
    *trace = (struct h2_trace){logfile_open(cf, cf->args[0]), what};
    return trace->file != NULL;
}

/* The row's help names the successor. */
static bool warn_obsolete(struct conf *cf, void *field)
{
    conf_warn(cf, "the \"%.*s\" directive is obsolete. %s", STR_ARG(cf->node->name), cf->directive->help);
    return true;
}

#define FRONT (IN_HTTP | IN_SERVER)
#define OBSOLETE(name, syntax, successor)                                                                              \
    {                                                                                                                  \
        name, FRONT, CONF_ACTION(warn_obsolete, 1, 1, syntax, 0), NULL,                                                \
            "It has no effect, as in nginx; use \"" successor "\" instead."                                            \
    }

static const struct directive directives[] = {
    {"http2", FRONT, CONF_FLAG(struct h2_conf, enabled), "off",
     "Speak HTTP/2 to clients that ask for it by ALPN or start with its preface."},
    {"http2_upgrade", FRONT, CONF_FLAG(struct h2_conf, upgrade), "off",
     "With \"http2 on\", accept \"Upgrade: h2c\" on a cleartext request that has no body."},
    {"http2_max_concurrent_streams", FRONT, CONF_RANGE(struct h2_conf, front.max_streams, 0, MOST_STREAMS), "128",
     "How many requests a client may have in progress on one connection."},
    {"http2_body_preread_size", FRONT, CONF_CUSTOM(struct h2_conf, preread_size, set_preread_size, 1, 1, "size", 0),
     "64k", "How much of a request body a client may send before anything reads it."},
    {"http2_window", FRONT, CONF_CUSTOM(struct h2_conf, front.window, set_window, 1, 2, "stream [connection]", 0), NULL,
     "Fix the flow-control windows for request bodies. Without it, a stream's window starts at "
     "http2_body_preread_size and widens when the body is read."},
    {"http2_chunk_size", IN_HTTP_ANY, CONF_CUSTOM(struct h2_conf, chunk_size, set_chunk_size, 1, 1, "size", 0), "8k",
     "The largest DATA frame of a response."},
    {"http2_table_size", FRONT,
     CONF_CUSTOM(struct h2_conf, front.table_size, set_table_size, 1, 2, "[encoder=size] [decoder=size]", 0),
     "encoder=4k decoder=4k", "The sizes of the header compression tables."},
    {"http2_settings_timeout", FRONT, CONF_MSEC(struct h2_conf, front.settings_timeout), "10s",
     "How long a client may take to acknowledge weir's settings; 0 waits for ever."},
    {"http2_cipher_block_list", FRONT, CONF_FLAG(struct h2_conf, front.cipher_block_list), "off",
     "Refuse HTTP/2 under the TLS versions and ciphers that RFC 9113 forbids."},
    {"http2_autotune", FRONT, CONF_FLAG(struct h2_conf, autotune), "off",
     "Queue only what TCP can send now, which sharpens priorities, and size the connection's window by TCP's."},
    {"http2_padding", FRONT, CONF_CUSTOM(struct h2_conf, padding, set_padding, 1, 1, "size", 0), "0",
     "Add up to this much padding to each frame that can have some, for testing clients."},
    {"http2_trace", FRONT,
     CONF_CUSTOM(struct h2_conf, trace, set_trace, 1, 4, "file [requests] [responses] [frames] | off", 0), "off",
     "Write clients' request heads, response heads or frames to a file; both kinds of head if none is named."},
    {"http2_push", IN_HTTP_ANY, CONF_CUSTOM(struct h2_conf, pushes, set_push, 1, 1, "uri | off", CONF_REPEAT), NULL,
     "Push this path along with the response."},
    {"http2_push_preload", IN_HTTP_ANY, CONF_FLAG(struct h2_conf, push_preload), "off",
     "Push the paths that the response's Link fields preload, and those that an HTTP/2 backend promises."},
    {"http2_max_concurrent_pushes", FRONT, CONF_RANGE(struct h2_conf, max_pushes, 0, MOST_STREAMS), "10",
     "How many pushes may be in progress on one connection."},
    OBSOLETE("http2_idle_timeout", "time", "keepalive_timeout"),
    OBSOLETE("http2_recv_timeout", "time", "client_header_timeout"),
    OBSOLETE("http2_max_requests", "number", "keepalive_requests"),
    OBSOLETE("http2_max_field_size", "size", "large_client_header_buffers"),
    OBSOLETE("http2_max_header_size", "size", "large_client_header_buffers"),

    {"proxy_http2_max_concurrent_streams", IN_HTTP_ANY, CONF_RANGE(struct h2_conf, back.max_streams, 1, MOST_STREAMS),
     "100", "How many requests share one connection to an HTTP/2 or gRPC backend, if the backend allows as many."},
    {"proxy_http2_window", IN_HTTP_ANY,
     CONF_CUSTOM(struct h2_conf, back.window, set_window, 1, 2, "stream [connection]", 0), "256k",
     "The flow-control windows for responses from an HTTP/2 or gRPC backend."},
    {"proxy_http2_table_size", IN_HTTP_ANY,
     CONF_CUSTOM(struct h2_conf, back.table_size, set_table_size, 1, 2, "[encoder=size] [decoder=size]", 0),
     "encoder=4k decoder=4k", "The sizes of the header compression tables for an HTTP/2 or gRPC backend."},
    {"proxy_http2_settings_timeout", IN_HTTP_ANY, CONF_MSEC(struct h2_conf, back.settings_timeout), "0",
     "How long an HTTP/2 or gRPC backend may take to acknowledge weir's settings; 0 leaves it to the read timeout."},
    {"proxy_http2_cipher_block_list", IN_HTTP_ANY, CONF_FLAG(struct h2_conf, back.cipher_block_list), "off",
     "Refuse an HTTP/2 or gRPC backend that chooses a TLS version or cipher that RFC 9113 forbids."},
    {"proxy_http2_cookie_crumbling", IN_HTTP_ANY, CONF_FLAG(struct h2_conf, cookie_crumbling), "off",
     "Send each cookie to an HTTP/2 or gRPC backend as a field of its own, which compresses better."},
    {0},
};

static struct str get_http2(struct context *ctx, const struct variable *variable)
{
    const struct http_request *r = http_request_of(ctx->main);
    if (r->in.version != HTTP_2)
        return STR("");
    return http_is_secure(r) ? STR("h2") : STR("h2c");
}

static const struct variable variables[] = {
    {"http2", VAR_HTTP, get_http2, 0, "\"h2\" for HTTP/2 over TLS, \"h2c\" for HTTP/2 in cleartext, or empty."},
    {0},
};

const struct module http_v2_module = {
    .name = "http_v2",
    .directives = directives,
    .inert_directives =
        (const char *const[]){"http2_recv_buffer_size", "http2_pool_size", "http2_streams_index_size", NULL},
    .variables = variables,
    .conf_size = sizeof(struct h2_conf),
    .loop_end = h2_backends_end,
    .http = &(const struct http_hooks){.phases[PHASE_POST_READ] = h2_upgrade_handler},
};
