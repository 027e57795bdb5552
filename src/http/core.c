/* The http and server blocks, and the settings that the request path reads. */
#include "http/core.h"

#include "core/version.h"
#include "paths.h"

static bool open_http(struct conf *cf, void *field)
{
    struct scope *scope = conf_open_block(cf, IN_HTTP);
    scope->realm = REALM_HTTP;
    cf->cycle->realms[REALM_HTTP] = scope;
    return true;
}

static bool open_server(struct conf *cf, void *field)
{
    conf_open_block(cf, IN_SERVER);
    return true;
}

static bool set_internal(struct conf *cf, void *field)
{
    *(bool *)field = true;
    return true;
}

static bool set_keepalive_timeout(struct conf *cf, void *field)
{
    struct keepalive_timeouts *timeouts = field;
    int64_t idle = conf_parse_msec(cf->args[0]);
    if (idle < 0)
        return conf_invalid(cf, cf->args[0]);
    int64_t announced = cf->count > 1 ? conf_parse_seconds(cf->args[1]) : timeouts->announced;
    if (announced < 0)
        return conf_invalid(cf, cf->args[1]);
    *timeouts = (struct keepalive_timeouts){(uint64_t)idle, announced};
    return true;
}

static bool set_size_template(struct conf *cf, void *field)
{
    const struct template *size = template_compile(cf, cf->args[0]);
    if (!size)
        return false;
    if (size->is_constant && conf_parse_size(size->source) < 0)
        return conf_invalid(cf, cf->args[0]);
    *(const struct template **)field = size;
    return true;
}

static struct str signature_for(struct pool *pool, struct str word)
{
    if (str_is(word, "off"))
        return STR("weir");
    if (str_is(word, "build") && WEIR_BUILD[0])
        return pool_printf(pool, "weir/%s (%s)", WEIR_VERSION, WEIR_BUILD);
    return str_is(word, "on") || str_is(word, "build") ? STR("weir/" WEIR_VERSION) : word;
}

static bool set_server_tokens(struct conf *cf, void *field)
{
    const struct template **tokens = field;
    *tokens = template_compile(cf, signature_for(cf->pool, cf->args[0]));
    return *tokens != NULL;
}

static void finish_scope(struct conf *cf)
{
    const struct http_core_conf *conf = http_core_conf(cf->scope);
    if (cf->scope->level != IN_LOCATION || !conf->handler || conf->handler_scope == cf->scope)
        return;
    struct http_core_conf *own = conf_edit(cf, cf->scope, http_core_slot);
    own->handler = NULL;
}

static const struct conf_name body_files[] = {
    {"on", BODY_FILE_ON}, {"clean", BODY_FILE_CLEAN}, {"off", BODY_FILE_OFF}, {0}};
static const struct conf_name browsers[] = {
    {"none", KEEPALIVE_NONE}, {"msie6", KEEPALIVE_MSIE6}, {"safari", KEEPALIVE_SAFARI}, {0}};
static const struct conf_name lingerings[] = {
    {"off", LINGERING_OFF}, {"on", LINGERING_ON}, {"always", LINGERING_ALWAYS}, {0}};
static const struct conf_name satisfactions[] = {{"all", SATISFY_ALL}, {"any", SATISFY_ANY}, {0}};

#define CORE struct http_core_conf

static const struct directive directives[] = {
    {"http", IN_MAIN, CONF_ACTION(open_http, 0, 0, "", CONF_BLOCK), NULL, "Holds the HTTP servers and their settings."},
    {"server", IN_HTTP, CONF_ACTION(open_server, 0, 0, "", CONF_BLOCK | CONF_REPEAT), NULL,
     "Defines a virtual server, which listen and server_name select."},

    {"client_header_timeout", IN_HTTP | IN_SERVER, CONF_MSEC(CORE, client_header_timeout), "60s",
     "How long a client may take to send a request's head."},
    {"client_header_buffer_size", IN_HTTP | IN_SERVER, CONF_SIZE(CORE, client_header_buffer_size), "1k",
     "The room for a request's head before large_client_header_buffers applies."},
    {"large_client_header_buffers", IN_HTTP | IN_SERVER, CONF_BUFFERS(CORE, large_client_header_buffers), "4 8k",
     "Limits each line of a request's head to the size, and the whole head to the number times the size."},
    {"max_headers", IN_HTTP | IN_SERVER, CONF_NUMBER(CORE, max_headers), "1000",
     "The most header fields that a request may have."},
    {"ignore_invalid_headers", IN_HTTP | IN_SERVER, CONF_FLAG(CORE, ignore_invalid_headers), "on",
     "Drop request fields whose names are not made of letters, digits and hyphens."},
    {"underscores_in_headers", IN_HTTP | IN_SERVER, CONF_FLAG(CORE, underscores_in_headers), "off",
     "Count underscores as valid in the names of request fields."},
    {"merge_slashes", IN_HTTP | IN_SERVER, CONF_FLAG(CORE, merge_slashes), "on",
     "Read adjacent slashes in a URI as one."},
    {"client_body_timeout", IN_HTTP_ANY, CONF_MSEC(CORE, client_body_timeout), "60s",
     "How long a client may pause while it sends a request body."},
    {"client_max_body_size", IN_HTTP_ANY, CONF_SIZE(CORE, client_max_body_size), "1m",
     "The largest request body; a larger one gets 413. 0 allows any size."},
    {"client_body_buffer_size", IN_HTTP_ANY, CONF_SIZE(CORE, client_body_buffer_size), "16k",
     "The largest request body that is kept in memory rather than a file."},
    {"client_body_in_file_only", IN_HTTP_ANY, CONF_ENUM(CORE, client_body_in_file_only, body_files), "off",
     "Store every request body in a named file, which \"on\" keeps and \"clean\" removes afterwards."},
    {"client_body_temp_path", IN_HTTP_ANY, CONF_DIRECTORY(CORE, client_body_temp_path), WEIR_CLIENT_BODY_TEMP_PATH,
     "The directory for request bodies."},

    {"keepalive_timeout", IN_HTTP_ANY,
     CONF_CUSTOM(CORE, keepalive_timeout, set_keepalive_timeout, 1, 2, "timeout [header_timeout]", 0), "75s",
     "How long an idle client connection stays open; 0 closes it. The second time is sent in Keep-Alive."},
    {"keepalive_time", IN_HTTP_ANY, CONF_MSEC(CORE, keepalive_time), "1h",
     "The age after which a client connection closes at the end of a request."},
    {"keepalive_min_timeout", IN_HTTP_ANY, CONF_MSEC(CORE, keepalive_min_timeout), "0",
     "How long an idle connection is spared when connections run short or the worker quits."},
    {"keepalive_requests", IN_HTTP_ANY, CONF_NUMBER(CORE, keepalive_requests), "1000",
     "The most requests on one client connection."},
    {"keepalive_disable", IN_HTTP_ANY, CONF_BITS(CORE, keepalive_disable, browsers), "msie6",
     "The browsers whose connections are not kept alive."},
    {"lingering_close", IN_HTTP_ANY, CONF_ENUM(CORE, lingering_close, lingerings), "on",
     "Read and drop what a client still sends before closing, so that it receives the response."},
    {"lingering_time", IN_HTTP_ANY, CONF_MSEC(CORE, lingering_time), "30s", "The longest that a close may linger."},
    {"lingering_timeout", IN_HTTP_ANY, CONF_MSEC(CORE, lingering_timeout), "5s",
     "How long a lingering close waits for more bytes."},
    {"send_timeout", IN_HTTP_ANY, CONF_MSEC(CORE, send_timeout), "60s",
     "How long a client may pause while it takes a response."},
    {"reset_timedout_connection", IN_HTTP_ANY, CONF_FLAG(CORE, reset_timedout_connection), "off",
     "Reset connections that time out or end with 444, which frees their kernel memory at once."},
    {"tcp_nodelay", IN_HTTP_ANY, CONF_FLAG(CORE, tcp_nodelay), "on", "Send small packets to clients without delay."},

    {"internal", IN_LOCATION, CONF_CUSTOM(CORE, internal, set_internal, 0, 0, "", 0), NULL,
     "Serve only internal redirects and subrequests here; clients get 404."},
    {"satisfy", IN_HTTP_ANY, CONF_ENUM(CORE, satisfy, satisfactions), "all",
     "Whether every access check must pass, or one is enough."},
    {"auth_delay", IN_HTTP_ANY, CONF_MSEC(CORE, auth_delay), "0s",
     "Delay the answer to a request that fails authentication."},
    {"log_subrequest", IN_HTTP_ANY, CONF_FLAG(CORE, log_subrequest), "off", "Write subrequests to the access log."},
    {"subrequest_output_buffer_size", IN_HTTP_ANY, CONF_SIZE(CORE, subrequest_output_buffer_size), "4k",
     "The largest subrequest response that is kept in memory, such as for a variable."},

    {"limit_rate", IN_HTTP_ANY | IN_LOCATION_IF, CONF_CUSTOM(CORE, limit_rate, set_size_template, 1, 1, "rate", 0),
     NULL, "The most bytes a second for each response; 0, the default, sets no limit."},
    {"limit_rate_after", IN_HTTP_ANY | IN_LOCATION_IF,
     CONF_CUSTOM(CORE, limit_rate_after, set_size_template, 1, 1, "size", 0), NULL,
     "How much of a response goes before limit_rate applies."},
    {"early_hints", IN_HTTP_ANY, CONF_TEMPLATES(CORE, early_hints), NULL,
     "Pass a backend's 103 responses on when any value is neither empty nor \"0\"."},
    {"chunked_transfer_encoding", IN_HTTP_ANY, CONF_FLAG(CORE, chunked_transfer_encoding), "on",
     "Send HTTP/1.1 responses of unknown length in chunks, rather than closing the connection."},
    {"absolute_redirect", IN_HTTP_ANY, CONF_FLAG(CORE, absolute_redirect), "on",
     "Put a scheme and host in the redirects that weir makes."},
    {"server_name_in_redirect", IN_HTTP_ANY, CONF_FLAG(CORE, server_name_in_redirect), "off",
     "Use the first server_name in absolute redirects, rather than the request's host."},
    {"port_in_redirect", IN_HTTP_ANY, CONF_FLAG(CORE, port_in_redirect), "on", "Put the port in absolute redirects."},
    {"server_tokens", IN_HTTP_ANY,
     CONF_CUSTOM(CORE, server_tokens, set_server_tokens, 1, 1, "on | off | build | string", 0), "on",
     "What the Server field and built-in pages say: the name and version, the name alone, the build too, or a "
     "string. An empty string leaves the field out."},
    {0},
};

static const char *const inert_directives[] = {
    "aio_write",
    "client_body_in_single_buffer",
    "connection_pool_size",
    "postpone_output",
    "request_pool_size",
    "send_lowat",
    "sendfile_max_chunk",
    "tcp_nopush",
    "variables_hash_bucket_size",
    "variables_hash_max_size",
    NULL,
};

const struct module http_core_module = {
    .name = "http_core",
    .directives = directives,
    .inert_directives = inert_directives,
    .conf_size = sizeof(struct http_core_conf),
    .finish_scope = finish_scope,
    .always = true,
};
