/* The proxy_* directives of a stream server. */
#include "event/tls/tls.h"
#include "stream/proxy/proxy.h"

static bool set_target(struct conf *cf, void *field)
{
    struct stream_proxy_conf *conf = cf->module_conf;
    struct endpoint endpoint;

    stream_set_handler(cf, stream_proxy_serve);
    if (!conf_set_template(cf, field))
        return false;
    if (!conf->target->is_constant)
        return true;
    const char *problem = stream_parse_target(&endpoint, cf->args[0]);

    if (problem)
        return conf_error(cf, "%s in upstream \"%s\"", problem, cf->args[0].ptr);
    conf->host = endpoint.host;
    conf->group = upstream_for_endpoint(cf, &endpoint, 0);
    return conf->group != NULL;
}

static bool set_ssl(struct conf *cf, void *field)
{
    return conf_set_flag(cf, field) &&
           (WEIR_HAVE_SSL || !*(bool *)field ||
            conf_error(cf, "\"proxy_ssl\" requires the ssl module, which this build lacks"));
}

static bool set_responses(struct conf *cf, void *field)
{
    int64_t *responses = field;

    *responses = str_is(cf->args[0], "unlimited") ? RESPONSES_UNLIMITED : str_to_number(cf->args[0]);
    return (*responses >= 0 && *responses <= INT32_MAX) || str_is(cf->args[0], "unlimited") ||
           conf_invalid(cf, cf->args[0]);
}

static bool set_rate(struct conf *cf, void *field)
{
    const struct template *const *rate = field;

    return conf_set_template(cf, field) &&
           (!(*rate)->is_constant || conf_parse_size(cf->args[0]) >= 0 || conf_invalid(cf, cf->args[0]));
}

static void finish_scope(struct conf *cf)
{
    const struct stream_proxy_conf *conf = stream_proxy_conf(cf->scope);

    if (WEIR_HAVE_SSL && conf->target && (conf->ssl || (conf->group && upstream_uses_tls(conf->group))))
        tls_plan_needed(cf, 0);
}

static const struct conf_name versions[] = {{"off", 0}, {"on", 1}, {"v2", 2}, {0}};

#define P struct stream_proxy_conf

static const struct directive directives[] = {
    {"proxy_pass", IN_STREAM_SERVER, CONF_CUSTOM(P, target, set_target, 1, 1, "address", 0), NULL,
     "Relay sessions to this group, host and port, or unix socket. It may hold variables."},
    {"proxy_bind", IN_STREAM_ANY, CONF_CUSTOM(P, dial.bind, dial_set_bind, 1, 2, "address [transparent] | off", 0),
     NULL, "Connect to backends from this local address."},
    {"proxy_bind_dynamic", IN_STREAM_ANY, CONF_FLAG(P, bind_dynamic), "off",
     "Evaluate the local address for each try."},
    {"proxy_socket_keepalive", IN_STREAM_ANY, CONF_FLAG(P, dial.keepalive), "off",
     "Turn TCP keepalive on towards backends."},
    {"proxy_socket_rcvbuf", IN_STREAM_ANY, CONF_SIZE(P, dial.rcvbuf), NULL, "The receive buffer of a backend socket."},
    {"proxy_socket_sndbuf", IN_STREAM_ANY, CONF_SIZE(P, dial.sndbuf), NULL, "The send buffer of a backend socket."},
    {"proxy_connect_timeout", IN_STREAM_ANY, CONF_MSEC(P, connect_timeout), "60s",
     "How long connecting may take, with any TLS handshake."},
    {"proxy_timeout", IN_STREAM_ANY, CONF_MSEC(P, timeout), "10m", "End a session in which nothing moves for so long."},
    {"proxy_next_upstream", IN_STREAM_ANY, CONF_FLAG(P, next_upstream), "on",
     "Try the next backend when one cannot be connected to."},
    {"proxy_next_upstream_tries", IN_STREAM_ANY, CONF_NUMBER(P, next_upstream_tries), "0",
     "The most backends to try for one session; 0 for all."},
    {"proxy_next_upstream_timeout", IN_STREAM_ANY, CONF_MSEC(P, next_upstream_timeout), "0",
     "How long after the first try another may begin; 0 for ever."},
    {"proxy_buffer_size", IN_STREAM_ANY, CONF_SIZE(P, buffer_size), "16k",
     "Raises, beyond 64k, what may wait for one side before the other is no longer read."},
    {"proxy_half_close", IN_STREAM_ANY, CONF_FLAG(P, half_close), "off",
     "When one side finishes sending, tell the other and let it go on, instead of ending the session."},
    {"proxy_upload_rate", IN_STREAM_ANY, CONF_CUSTOM(P, upload_rate, set_rate, 1, 1, "rate", 0), "0",
     "Read a client at no more than this many bytes a second; 0 for no limit. It may hold variables."},
    {"proxy_download_rate", IN_STREAM_ANY, CONF_CUSTOM(P, download_rate, set_rate, 1, 1, "rate", 0), "0",
     "Read a backend at no more than this many bytes a second; 0 for no limit. It may hold variables."},
    {"proxy_protocol", IN_STREAM_ANY, CONF_ENUM(P, protocol, versions), "off",
     "Send backends a PROXY protocol header: version 1, or version 2 with what TLS negotiated."},
    {"proxy_requests", IN_STREAM_ANY, CONF_RANGE(P, requests, 0, INT32_MAX), "0",
     "After so many datagrams, a client's next one begins a new session; 0 for never."},
    {"proxy_responses", IN_STREAM_ANY, CONF_CUSTOM(P, responses, set_responses, 1, 1, "number | unlimited", 0),
     "unlimited", "How many datagrams a backend answers each one with. The session ends when it has had them all."},
    {"proxy_ssl", IN_STREAM_ANY, CONF_CUSTOM(P, ssl, set_ssl, 1, 1, "on | off", 0), "off", "Speak TLS to backends."},
    {"proxy_ssl_alpn", IN_STREAM_ANY, CONF_TEMPLATES(P, alpn), NULL,
     "The protocols to offer a backend. They may hold variables; an empty one is left out."},
    {0},
};

const struct module stream_proxy_module = {
    .name = "stream_proxy",
    .directives = directives,
    .conf_size = sizeof(struct stream_proxy_conf),
    .finish_scope = finish_scope,
};
