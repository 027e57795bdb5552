/* The translated configuration as an outline, and how settings fill it.
 *
 *   <name>      the setting's value as an argument; the line is repeated for each value, and left out with none
 *   <key=name>  the same after "key="
 *   <=name>     the same as it is, for text that has been made to fit
 *   <?name>     nothing, but leaves the line out unless the setting is on; <!name> is the reverse
 *   [...]       a part that is left out instead of the line; a directive that is left with no argument goes too
 */
#include "http/from_nghttpx/translation.h"

#define INDENT "    "
#define FRONT_TLS "<?@front-tls>"
#define BACK_TLS "<?@back-tls>"
#define BACK_H2 "<?@back-h2>"
#define QUIC "<?@quic>"
#define RATES(prefix)                                                                                                  \
    "[ <?" prefix "read-rate>read=<" prefix "read-rate>[<?" prefix "read-burst>:<" prefix "read-burst>]]"              \
    "[ <?" prefix "write-rate>write=<" prefix "write-rate>[<?" prefix "write-burst>:<" prefix "write-burst>]];"
#define TABLES(side)                                                                                                   \
    "[ <encoder=" side "-http2-encoder-dynamic-table-size>][ <decoder=" side "-http2-decoder-dynamic-table-size>];"
#define MEMCACHED(option)                                                                                              \
    "[ <family=" option "-address-family>][ <cert=" option "-cert-file>][ <key=" option "-private-key-file>]"
#define RECORDS "<threshold=tls-dyn-rec-warmup-threshold> <idle=tls-dyn-rec-idle-timeout>;"

/* NOLINTBEGIN(bugprone-suspicious-missing-comma) */
static const char *const outline[] = {
    "",
    "<!daemon>daemon off;",
    "<?single-process>master_process off;",
    "user <user>;",
    "pid <pid-file>;",
    "<!single-thread>worker_processes <workers>;",
    "<?rlimit-nofile>worker_rlimit_nofile <rlimit-nofile>;",
    "<?rlimit-memlock>worker_rlimit_memlock <rlimit-memlock>;",
    "worker_shutdown_timeout <worker-process-grace-shutdown-period>;",
    "max_draining_cycles <max-worker-processes>;",
    "error_log <@error-log> <@log-level>;",
    "<?no-quic-bpf>" QUIC "quic_bpf off;",
    "",
    "events {",
    "<?worker-frontend-connections>worker_connections <worker-frontend-connections>;",
    "<!worker-frontend-connections>worker_connections 65536;",
    "accept_error_delay <listener-disable-timeout>;",
    "}",
    "",
    "http {",
    "<?@dollar>geo $dollar { default \"$\"; }",
    "",
    "<?@access-log>log_format nghttpx <@log-format>;",
    "access_log <@access-log> nghttpx[<?accesslog-write-early> early];",
    "<!@access-log>access_log off;",
    "mruby_file <mruby-file>;",
    "",
    "# Clients",
    "<!@keeps-server>server_tokens <@server-name>;",
    "<?@keeps-server>map $upstream_header_time $own_server { volatile; ~\\d$ \"\"; default <@server-name>; }",
    "<?@keeps-server>server_tokens $own_server;",
    "client_header_timeout <@header-timeout>;",
    "client_body_timeout <@body-timeout>;",
    "send_timeout <frontend-write-timeout>;",
    "keepalive_timeout <frontend-keep-alive-timeout>;",
    "keepalive_requests <frontend-max-requests>;",
    "keepalive_time 365d;",
    "large_client_header_buffers 1 <request-header-field-buffer>;",
    "max_headers <max-request-header-fields>;",
    "ignore_invalid_headers off;",
    "client_max_body_size 0;",
    "client_body_buffer_size <backend-request-buffer>;",
    "early_hints 1;",
    "<?require-http-scheme>require_http_scheme on;",
    "connection_rate" RATES(""),
    "worker_rate" RATES("worker-"),
    "",
    "http2 on;",
    "http2_upgrade on;",
    "http2_max_concurrent_streams <frontend-http2-max-concurrent-streams>;",
    "http2_window <frontend-http2-window-size> <frontend-http2-connection-window-size>;",
    "http2_table_size" TABLES("frontend"),
    "http2_settings_timeout <frontend-http2-settings-timeout>;",
    FRONT_TLS "<!no-http2-cipher-block-list>http2_cipher_block_list on;",
    "<?frontend-http2-optimize-window-size>http2_autotune on;",
    "<?padding>http2_padding <padding>;",
    "<!no-server-push><!http2-proxy>http2_push_preload on;",
    "http2_trace <=@trace>;",
    "",
    QUIC "http3_max_concurrent_streams <frontend-http3-max-concurrent-streams>;",
    QUIC "http3_window <frontend-http3-window-size> <frontend-http3-connection-window-size>;",
    QUIC "http3_max_window <frontend-http3-max-window-size> <frontend-http3-max-connection-window-size>;",
    QUIC "quic_idle_timeout <frontend-quic-idle-timeout>;",
    QUIC "quic_initial_rtt <frontend-quic-initial-rtt>;",
    QUIC "quic_congestion <frontend-quic-congestion-controller>;",
    QUIC "<?frontend-quic-require-token>quic_retry on;",
    QUIC "quic_secret_file <frontend-quic-secret-file>;",
    QUIC "quic_server_id <quic-server-id>;",
    QUIC "quic_qlog_dir <frontend-quic-qlog-dir>;",
    "",
    FRONT_TLS "ssl_password_file <private-key-passwd-file>;",
    FRONT_TLS "ssl_psk_file <psk-secrets>;",
    FRONT_TLS "ssl_protocols <=@protocols>;",
    FRONT_TLS "ssl_ciphers <ciphers>;",
    FRONT_TLS "ssl_conf_command Ciphersuites <tls13-ciphers>;",
    FRONT_TLS "<?tls-ktls>ssl_conf_command Options KTLS;",
    FRONT_TLS "ssl_prefer_server_ciphers on;",
    FRONT_TLS "ssl_ecdh_curve <ecdh-curves>;",
    FRONT_TLS "ssl_dhparam <dh-param-file>;",
    FRONT_TLS "ssl_alpn <=@alpn>;",
    FRONT_TLS "ssl_dynamic_records " RECORDS,
    FRONT_TLS "<?tls-max-early-data>ssl_early_data on[<!tls-no-postpone-early-data> postpone];",
    FRONT_TLS "<?tls-max-early-data>ssl_max_early_data <tls-max-early-data>;",
    FRONT_TLS "<?verify-client>ssl_verify_client on;",
    FRONT_TLS "<?verify-client>ssl_verify_depth 100;",
    FRONT_TLS "<?verify-client>ssl_client_certificate <verify-client-cacert>;",
    FRONT_TLS "<?verify-client-tolerate-expired>ssl_verify_tolerate_expired on;",
    FRONT_TLS "ssl_session_cache shared:nghttpx:10m;",
    FRONT_TLS "ssl_session_timeout 12h;",
    FRONT_TLS "ssl_session_ticket_key <tls-ticket-key-file> format=nghttpx;",
    FRONT_TLS "ssl_session_ticket_memcached <=@ticket-memcached>[ <interval=tls-ticket-key-memcached-interval>]"
              "[ <retries=tls-ticket-key-memcached-max-retry>][ <max_fails=tls-ticket-key-memcached-max-fail>]"
              "[ <cipher=tls-ticket-key-cipher>]" MEMCACHED("tls-ticket-key-memcached") ";",
    FRONT_TLS "ssl_session_memcached <=@session-memcached>" MEMCACHED("tls-session-cache-memcached") ";",
    FRONT_TLS "<!no-ocsp>ssl_stapling on;",
    FRONT_TLS "<!no-ocsp><!no-verify-ocsp>ssl_stapling_verify on;",
    /* That would be trusted to sign clients' certificates too. */
    FRONT_TLS "<!no-ocsp><!no-verify-ocsp><!verify-client>ssl_trusted_certificate <@authorities>;",
    FRONT_TLS "<!no-ocsp>ssl_stapling_command <fetch-ocsp-response-file>;",
    FRONT_TLS "<!no-ocsp>ssl_stapling_interval <ocsp-update-interval>;",
    FRONT_TLS "<!no-ocsp><?ocsp-startup>ssl_stapling_startup on;",
    "",
    "# Backends",
    "proxy_connect_timeout <backend-connect-timeout>;",
    "proxy_send_timeout <backend-write-timeout>;",
    "proxy_read_timeout <backend-read-timeout>;",
    "max_backoff <backend-max-backoff>;",
    "proxy_request_buffering off;",
    "proxy_buffers 1 <backend-response-buffer>;",
    "proxy_max_temp_file_size 0;",
    "proxy_max_header_size <response-header-field-buffer>;",
    "proxy_max_headers <max-response-header-fields>;",
    "proxy_pass_trailers on;",
    "proxy_max_conns[<?http2-proxy><?backend-connections-per-host> <per_host=backend-connections-per-host>]"
    "[<!http2-proxy><?backend-connections-per-frontend> <per_client=backend-connections-per-frontend>];",
    "proxy_via_proxy <backend-http-proxy-uri> http2;",
    "<?@dns>resolver system <valid=dns-cache-timeout> <tries=dns-max-try>[ <@resolver-family>];",
    "<?@dns>resolver_timeout <@resolver-timeout>;",
    "",
    BACK_H2 "proxy_http2_max_concurrent_streams <backend-http2-max-concurrent-streams>;",
    BACK_H2 "proxy_http2_window <backend-http2-window-size> <backend-http2-connection-window-size>;",
    BACK_H2 "proxy_http2_table_size" TABLES("backend"),
    BACK_H2 "proxy_http2_settings_timeout <backend-http2-settings-timeout>;",
    BACK_H2 "<!client-no-http2-cipher-block-list>proxy_http2_cipher_block_list on;",
    BACK_H2 "<!http2-no-cookie-crumbling>proxy_http2_cookie_crumbling on;",
    "",
    BACK_TLS "<!insecure>proxy_ssl_verify on;",
    BACK_TLS "<!insecure>proxy_ssl_verify_depth 100;",
    BACK_TLS "<!insecure>proxy_ssl_trusted_certificate <@authorities>;",
    BACK_TLS "proxy_ssl_certificate <client-cert-file>;",
    BACK_TLS "proxy_ssl_certificate_key <client-private-key-file>;",
    BACK_TLS "proxy_ssl_psk_file <client-psk-secrets>;",
    BACK_TLS "proxy_ssl_protocols <=@protocols>;",
    BACK_TLS "proxy_ssl_ciphers <client-ciphers>;",
    BACK_TLS "proxy_ssl_conf_command Ciphersuites <tls13-client-ciphers>;",
    BACK_TLS "<?tls-ktls>proxy_ssl_conf_command Options KTLS;",
    BACK_TLS BACK_H2 "proxy_ssl_dynamic_records " RECORDS,
    "",
    "# Request headers",
    "<?@appends-proto>map $http_x_forwarded_proto $forwarded_proto { \"\" $scheme; default \"$http_x_forwarded_proto, "
    "$scheme\"; }",
    "<=@backend-map>",
    "<?host-rewrite><!http2-proxy>proxy_request_dynamic on;",
    "<?host-rewrite><!http2-proxy>proxy_set_header Host <@backend-host>;",
    "proxy_set_header X-Forwarded-For <@forwarded-for>;",
    "proxy_set_header X-Forwarded-Proto <@forwarded-proto>;",
    "<!no-strip-incoming-early-data>proxy_set_header Early-Data <@early-data>;",
    "proxy_forwarded <=@forwarded>;",
    "<!no-via>proxy_via nghttpx;",
    "proxy_add_header <=@request-headers>;",
    "",
    "# Response headers",
    "proxy_ignore_headers X-Accel-Redirect X-Accel-Expires X-Accel-Limit-Rate X-Accel-Buffering X-Accel-Charset;",
    "<?@keeps-server>proxy_pass_header Server;",
    "proxy_pass_header <@passed-headers>;",
    "proxy_redirect <=@redirects>;",
    "<=@alt-svc>",
    "add_header <=@response-headers> always;",
    "",
    "routes main {",
    "backend <@backends>;",
    "https_port <redirect-https-port>;",
    "keepalive_timeout <backend-keep-alive-timeout>;",
    "family <backend-address-family>;",
    "<?ignore-per-pattern-mruby-error>ignore_script_errors on;",
    "}",
    "<=@servers>",
    "}",
};
/* NOLINTEND(bugprone-suspicious-missing-comma) */

const char *quoted(const struct translation *t, struct str text)
{
    struct text out = TEXT_IN(t->pool);
    bool is_plain = text.len > 0;

    text_char(&out, '"');
    for (size_t i = 0; i < text.len; i++) {
        char c = text.ptr[i];

        is_plain &= char_is_alpha(c) || char_is_digit(c) || strchr("-_./:=,*$@[]+", c);
        if (c == '"' || c == '\\')
            text_char(&out, '\\');
        text_char(&out, c);
    }
    text_char(&out, '"');
    return is_plain ? pool_str(t->pool, text).ptr : text_str(&out).ptr;
}

struct str without_variables(struct translation *t, struct str text)
{
    struct text out = TEXT_IN(t->pool);

    for (text_add(&out, str_cut(&text, '$')); text.ptr; text_add(&out, str_cut(&text, '$'))) {
        text_add(&out, STR("${dollar}"));
        setting_add(t, "@dollar", STR("yes"));
    }
    return text_str(&out);
}

struct filling {
    struct translation *t;
    struct str rest; /* of the outline's line */
    struct text out;
    size_t repeat;    /* which of a setting's values to take */
    bool has_another; /* a setting has more */
};

static bool fill_setting(struct filling *filling, struct str name)
{
    struct translation *t = filling->t;

    if (name.ptr[0] == '?' || name.ptr[0] == '!')
        return setting_is_on(t, pool_str(t->pool, str_drop(name, 1)).ptr) == (name.ptr[0] == '?');
    struct str key = str_take(name, (size_t)(str_find_char(name, '=') + 1));
    const value_array *values = setting_values(t, pool_str(t->pool, str_drop(name, key.len)).ptr);

    if (filling->repeat >= values->count)
        return false;
    struct str text = values->items[filling->repeat].text;

    filling->has_another |= filling->repeat + 1 < values->count;
    text_add(&filling->out, key.len == 1 ? text : str_c(quoted(t, pool_join(t->pool, key, text))));
    return true;
}

/* Fills the line, or a part up to its "]". Returns whether it stands. */
static bool fill(struct filling *filling)
{
    bool stands = true;

    while (filling->rest.len && !str_skip(&filling->rest, "]")) {
        size_t start = filling->out.len;

        if (str_skip(&filling->rest, "<")) {
            stands &= fill_setting(filling, str_cut(&filling->rest, '>'));
        } else if (str_skip(&filling->rest, "[")) {
            if (!fill(filling))
                filling->out.len = start;
        } else {
            text_add(&filling->out, str_take(filling->rest, 1));
            filling->rest = str_drop(filling->rest, 1);
        }
    }
    return stands;
}

static bool lacks_arguments(struct str line)
{
    return str_ends(line, STR(";")) && str_find_char(line, ' ') < 0;
}

static void write_line(struct text *out, struct str line, unsigned *depth)
{
    struct str so_far = text_str(out);

    if (!line.len && (str_ends(so_far, STR("\n\n")) || str_ends(so_far, STR("{\n"))))
        return;
    *depth -= str_is(line, "}");
    for (unsigned i = 0; line.len && i < *depth; i++)
        text_add(out, STR(INDENT));
    text_add(out, line);
    text_char(out, '\n');
    *depth += str_ends(line, STR(" {"));
}

void outline_write(struct translation *t, struct text *out)
{
    unsigned depth = 0;

    for (size_t i = 0; i < COUNT_OF(outline); i++) {
        struct filling filling = {.has_another = true};

        for (size_t repeat = 0; filling.has_another; repeat++) {
            filling = (struct filling){t, str_c(outline[i]), TEXT_IN(t->pool), repeat};
            if (fill(&filling) && !lacks_arguments(text_str(&filling.out)))
                write_line(out, text_str(&filling.out), &depth);
        }
    }
}
