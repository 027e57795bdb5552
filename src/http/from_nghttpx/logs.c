/* Derives where the logs go, and the access log's format. */
#include "http/from_nghttpx/translation.h"

static const struct {
    const char *theirs, *ours;
} variables[] = {
    {"remote_addr"},
    {"remote_port"},
    {"server_port"},
    {"time_local"},
    {"request"},
    {"request_time"},
    {"status"},
    {"body_bytes_sent"},
    {"pid"},
    {"time_iso8601", "time_iso8601_ms"},
    {"alpn", "request_alpn"},
    {"method", "request_method"},
    {"path", "request_target"},
    {"path_without_query", "request_target_path"},
    {"protocol_version", "server_protocol"},
    {"backend_host", "upstream_last_server_name"},
    {"backend_port", "upstream_last_port"},
    {"tls_cipher", "ssl_cipher"},
    {"tls_protocol", "ssl_protocol"},
    {"tls_session_id", "ssl_session_id"},
    {"tls_session_reused", "ssl_session_reused"},
    {"tls_sni", "ssl_server_name"},
    {"tls_client_fingerprint_sha256", "ssl_client_fingerprint_sha256"},
    {"tls_client_fingerprint_sha1", "ssl_client_fingerprint"},
    {"tls_client_subject_name", "ssl_client_s_dn"},
    {"tls_client_issuer_name", "ssl_client_i_dn"},
    {"tls_client_serial", "ssl_client_serial"},
    {"ssl_cipher"},
    {"ssl_protocol"},
    {"ssl_session_id"},
    {"ssl_session_reused"},
};

static struct str our_name(struct str name)
{
    for (size_t i = 0; i < COUNT_OF(variables); i++)
        if (str_ieq(name, str_c(variables[i].theirs)))
            return str_c(variables[i].ours ? variables[i].ours : variables[i].theirs);
    return str_istarts(name, STR("http_")) ? name : STR_NULL;
}

/* Takes the variable that follows a "$"; what names none stays text. */
static void add_variable(struct translation *t, struct text *out, struct str *rest)
{
    bool has_braces = str_starts(*rest, STR("{"));
    size_t end = has_braces + str_name_length(str_drop(*rest, has_braces));
    struct str name = str_drop(str_take(*rest, end), has_braces), ours = our_name(name);

    if (ours.ptr && (!has_braces || str_starts(str_drop(*rest, end), STR("}")))) {
        text_printf(out, has_braces ? "${%.*s}" : "$%.*s", STR_ARG(ours));
        *rest = str_drop(*rest, end + has_braces);
        return;
    }
    if (name.len)
        translation_warn(t, setting(t, "accesslog-format"), "unknown log variable \"$%.*s\" stays text", STR_ARG(name));
    text_add(out, without_variables(t, STR("$")));
}

static struct str log_format(struct translation *t)
{
    struct str rest = setting(t, "accesslog-format").text;
    struct text out = TEXT_IN(t->pool);

    for (text_add(&out, str_cut(&rest, '$')); rest.ptr; text_add(&out, str_cut(&rest, '$')))
        add_variable(t, &out, &rest);
    return text_str(&out);
}

static void derive_trace(struct translation *t)
{
    struct value requests = setting(t, "frontend-http2-dump-request-header");
    struct value responses = setting(t, "frontend-http2-dump-response-header");
    bool frames = setting_is_on(t, "frontend-frame-debug");
    struct value file = requests.text.len    ? requests
                        : responses.text.len ? responses
                                             : (struct value){STR("/dev/stderr")};

    if (!requests.text.len && !responses.text.len && !frames)
        return;
    if ((responses.text.len && !str_eq(responses.text, file.text)) || (frames && !str_is(file.text, "/dev/stderr")))
        translation_warn(t, file, "all HTTP/2 dumps go to one file, \"%s\"", file.text.ptr);
    setting_addf(t, "@trace", "%s%s%s%s", quoted(t, file.text), requests.text.len ? " requests" : "",
                 responses.text.len ? " responses" : "", frames ? " frames" : "");
}

void derive_logs(struct translation *t)
{
    struct str syslog = pool_printf(t->pool, "syslog:server=unix:/dev/log,facility=%s,tag=nghttpx,nohostname",
                                    setting(t, "syslog-facility").text.ptr);

    setting_add(t, "@error-log", setting_is_on(t, "errorlog-syslog") ? syslog : setting(t, "errorlog-file").text);
    setting_add(t, "@log-level",
                setting_is_on(t, "frontend-quic-debug-log") ? STR("debug") : setting(t, "log-level").text);
    if (setting_is_on(t, "accesslog-syslog") || setting_is_on(t, "accesslog-file")) {
        setting_add(t, "@access-log",
                    setting_is_on(t, "accesslog-syslog") ? syslog : setting(t, "accesslog-file").text);
        setting_add(t, "@log-format", log_format(t));
    }
    derive_trace(t);
}
