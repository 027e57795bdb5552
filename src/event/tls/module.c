/* The `ssl_*` directives of http and stream servers, and the module's hooks. */
#include "event/tls/cache.h"
#include "event/tls/dynamic.h"
#include "event/tls/memcached.h"
#include "event/tls/ocsp.h"
#include "event/tls/secure.h"
#include "event/tls/server.h"
#include "event/tls/staple.h"
#include "event/tls/tickets.h"

#define MAX_PROTOCOL_NAME 255
#define MAX_EARLY_DATA (1u << 20)
#define LEAST_STAPLING_INTERVAL 100

static bool set_everywhere(struct conf *cf, void *field)
{
    if (!cf->is_default)
        conf_warn(cf, "the \"ssl\" directive is deprecated, use the \"listen ... ssl\" directive instead");
    return conf_set_flag(cf, field);
}

static bool set_engine(struct conf *cf, void *field)
{
    (void)field;
    return pem_use_engine(cf->args[0].ptr) ||
           conf_error(cf, "ENGINE_by_id(\"%s\") failed (%s)", cf->args[0].ptr, tls_take_error().text);
}

static bool set_compression(struct conf *cf, void *field)
{
    if (!conf_set_flag(cf, field))
        return false;
    if (*(bool *)field && !OPENSSL_VERSION_PREREQ(3, 2))
        conf_warn(cf, "\"ssl_certificate_compression\" is not supported on this platform, ignored");
    return true;
}

static bool set_alpn(struct conf *cf, void *field)
{
    struct text list = TEXT_IN(cf->pool);
    for (unsigned i = 0; i < cf->count; i++) {
        if (!cf->args[i].len || cf->args[i].len > MAX_PROTOCOL_NAME)
            return conf_error(cf, "a protocol's name must have 1 to %d bytes", MAX_PROTOCOL_NAME);
        text_char(&list, (char)cf->args[i].len);
        text_add(&list, cf->args[i]);
    }
    *(struct str *)field = text_str(&list);
    return true;
}

static bool set_sct_directory(struct conf *cf, void *field)
{
    tls_load_of(cf)->has_scts = true;
    return tls_set_source(cf, ARRAY_PUSH(cf->pool, (tls_source_array *)field));
}

static bool set_early_data(struct conf *cf, void *field)
{
    unsigned *mode = field;
    struct str first = cf->args[0];
    struct str last = cf->args[cf->count - 1];
    if (str_is(last, "postpone") && (cf->count == 1 || str_is(first, "on")))
        *mode = EARLY_DATA_POSTPONE;
    else if (cf->count == 1 && (str_ieq(first, STR("on")) || str_ieq(first, STR("off"))))
        *mode = str_ieq(first, STR("on")) ? EARLY_DATA_ON : EARLY_DATA_OFF;
    else
        return conf_invalid(cf, last);
    return true;
}

static bool set_max_early_data(struct conf *cf, void *field)
{
    return conf_set_size(cf, field) &&
           (*(size_t *)field <= MAX_EARLY_DATA || conf_error(cf, "\"ssl_max_early_data\" must not exceed 1m"));
}

static bool set_buffer_size(struct conf *cf, void *field)
{
    return conf_set_size(cf, field) && (*(size_t *)field || conf_error(cf, "\"ssl_buffer_size\" must not be 0"));
}

static bool set_stapling_interval(struct conf *cf, void *field)
{
    return conf_set_msec(cf, field) && (*(uint64_t *)field >= LEAST_STAPLING_INTERVAL ||
                                        conf_error(cf, "\"ssl_stapling_interval\" must be at least 100ms"));
}

static const struct conf_name verify_names[] = {
    {"off", VERIFY_OFF},
    {"on", VERIFY_ON},
    {"optional", VERIFY_OPTIONAL},
    {"optional_no_ca", VERIFY_OPTIONAL_NO_CA},
    {0},
};

static const struct conf_name ocsp_names[] = {
    {"off", REVOCATION_OFF}, {"on", REVOCATION_CHAIN}, {"leaf", REVOCATION_LEAF}, {0}};

#define IN_HTTP_SERVERS (IN_HTTP | IN_SERVER)
#define WHERE (IN_HTTP_SERVERS | IN_STREAM_ANY)
#define CONF struct ssl_conf
#define ONE(field, setter, syntax) CONF_CUSTOM(CONF, field, setter, 1, 1, syntax, 0)
#define REPEATED(field, setter, syntax) CONF_CUSTOM(CONF, field, setter, 1, 1, syntax, CONF_REPEAT)

static const struct directive directives[] = {
    {"ssl", IN_HTTP_SERVERS, ONE(on_every_port, set_everywhere, "on | off"), "off",
     "Obsolete: speak TLS on the addresses where this server is the default. Use listen's ssl parameter."},
    {"ssl_engine", IN_MAIN, CONF_ACTION(set_engine, 1, 1, "name", 0), NULL, "Use an OpenSSL engine for all it can do."},
    {"ssl_object_cache_inheritable", IN_MAIN, CONF_FLAG(CONF, inherits_objects), "on",
     "On a reload, do not parse again the certificates, keys and lists whose contents are unchanged."},

    {"ssl_certificate", WHERE, REPEATED(common.certificates, tls_set_credential, "file"), NULL,
     "A PEM certificate followed by its chain, or data:TEXT. Repeat it for RSA and ECDSA; it may hold variables."},
    {"ssl_certificate_key", WHERE, REPEATED(common.keys, tls_set_credential, "file"), NULL,
     "The key of the certificate in the same position: a PEM file, data:TEXT, store:URI or engine:NAME:ID."},
    {"ssl_certificate_cache", WHERE,
     CONF_CUSTOM(CONF, common.object_cache, tls_set_object_cache, 1, 3, "off | max=N [inactive=time] [valid=time]", 0),
     "off", "Keep the certificates and keys that variables name, instead of reading them for each handshake."},
    {"ssl_certificate_compression", WHERE, ONE(compresses_certificates, set_compression, "on | off"), "off",
     "Compress the certificate chain in TLS 1.3. It needs OpenSSL 3.2."},
    {"ssl_password_file", WHERE, ONE(common.passwords, tls_set_passwords, "file"), NULL,
     "Passphrases to try on the keys, one to a line."},
    {"ssl_sct_dir", WHERE, REPEATED(sct_directories, set_sct_directory, "directory"), NULL,
     "Send the *.sct files of this directory with the certificate in the same position."},
    {"ssl_psk_file", WHERE, ONE(common.psks, tls_set_psks, "file"), NULL,
     "Accept the pre-shared keys in this file of IDENTITY:HEX-SECRET lines."},
    {"ssl_reject_handshake", WHERE, CONF_FLAG(CONF, rejects_handshake), "off",
     "Refuse the handshakes that select this server."},

    {"ssl_protocols", WHERE, CONF_BITS(CONF, common.protocols, tls_protocol_names), "TLSv1.2 TLSv1.3",
     "The protocol versions to accept."},
    {"ssl_ciphers", WHERE, ONE(common.ciphers, tls_set_source, "ciphers"), "HIGH:!aNULL:!MD5",
     "The ciphers to accept up to TLS 1.2, in OpenSSL's notation."},
    {"ssl_prefer_server_ciphers", WHERE, CONF_FLAG(CONF, prefers_own_ciphers), "off",
     "Choose the cipher by the server's order and not the client's."},
    {"ssl_ecdh_curve", WHERE, ONE(curves, tls_set_source, "auto | curve[:curve...]"), "auto",
     "The groups to accept for the key exchange."},
    {"ssl_dhparam", WHERE, ONE(dhparam, tls_set_source, "file"), NULL, "PEM parameters that enable DHE ciphers."},
    {"ssl_conf_command", WHERE, CONF_CUSTOM(CONF, common.commands, tls_set_command, 2, 2, "name value", CONF_REPEAT),
     NULL, "Pass a configuration command to OpenSSL, after all other settings."},
    {"ssl_alpn", WHERE, CONF_CUSTOM(CONF, alpn, set_alpn, 1, CONF_MANY, "protocol ...", 0), NULL,
     "The protocols to negotiate, by preference. A client that offers only others is refused."},
    {"ssl_handshake_timeout", IN_STREAM_ANY, CONF_MSEC(CONF, handshake_timeout), "60s",
     "How long a stream client's handshake may take."},
    {"ssl_buffer_size", WHERE, ONE(buffer_size, set_buffer_size, "size"), "16k",
     "The most that goes into one record, up to 16k."},
    {"ssl_dynamic_records", WHERE,
     CONF_CUSTOM(CONF, common.warmup, tls_set_warmup, 1, 2, "on | off | [threshold=size] [idle=time]", 0), "off",
     "Send 1300-byte records until threshold (1m) has gone out, and again after a pause of idle (1s)."},
    {"ssl_key_log", WHERE, ONE(common.key_log, tls_set_key_log, "file"), NULL,
     "Log the secrets of client connections in SSLKEYLOGFILE format, for Wireshark."},

    {"ssl_verify_client", WHERE, CONF_ENUM(CONF, verify, verify_names), "off", "Ask clients for a certificate."},
    {"ssl_verify_depth", WHERE, CONF_RANGE(CONF, common.verify_depth, 0, INT32_MAX), "1",
     "How many intermediate authorities a client's chain may have."},
    {"ssl_verify_tolerate_expired", WHERE, CONF_FLAG(CONF, tolerates_expired), "off",
     "Accept a client certificate whose only fault is that it has expired."},
    {"ssl_client_certificate", WHERE, ONE(client_authorities, tls_set_source, "file"), NULL,
     "The PEM authorities that may sign client certificates. Clients are told their names."},
    {"ssl_trusted_certificate", WHERE, ONE(common.trusted, tls_set_source, "file"), NULL,
     "PEM authorities for client certificates and OCSP responses, which clients are not told of."},
    {"ssl_crl", WHERE, ONE(common.crl, tls_set_source, "file"), NULL,
     "PEM revocation lists for every authority in a client's chain."},
    {"ssl_ocsp", WHERE, CONF_ENUM(CONF, ocsp, ocsp_names), "off",
     "Check a client's chain, or only its own certificate, by OCSP."},
    {"ssl_ocsp_responder", WHERE, ONE(ocsp_responder, ocsp_set_responder, "url"), NULL,
     "Ask this http:// responder about client certificates, and not the one that they name."},
    {"ssl_ocsp_cache", WHERE, ONE(ocsp_cache, tls_set_ocsp_cache, "off | shared:name:size"), "off",
     "Remember what responders said about client certificates."},

    {"ssl_stapling", WHERE, CONF_FLAG(CONF, stapling.enabled), "off", "Send an OCSP response with the certificate."},
    {"ssl_stapling_file", WHERE, ONE(stapling.file, tls_set_source, "file"), NULL,
     "Staple this DER response, and fetch none."},
    {"ssl_stapling_responder", WHERE, ONE(stapling.responder, ocsp_set_responder, "url"), NULL,
     "Fetch staples from this http:// responder, and not the one that the certificate names."},
    {"ssl_stapling_command", WHERE, CONF_STR(CONF, stapling.command), NULL,
     "Get staples from a program that takes the certificate's path and prints a DER response."},
    {"ssl_stapling_verify", WHERE, CONF_FLAG(CONF, stapling.verify), "off",
     "Check a fetched staple's signature against the trusted authorities."},
    {"ssl_stapling_interval", WHERE, ONE(stapling.interval, set_stapling_interval, "time"), "1h",
     "Fetch a new staple this often, or sooner if the old one is about to expire."},
    {"ssl_stapling_startup", WHERE, CONF_FLAG(CONF, stapling.at_startup), "off",
     "Fetch staples at start, and hold handshakes until the first attempt has ended."},

    {"ssl_session_cache", WHERE,
     CONF_CUSTOM(CONF, sessions, tls_set_session_cache, 1, 2, "off | none | [builtin[:N]] [shared:name:size]", 0),
     "none", "Where to keep sessions for clients that do not use tickets."},
    {"ssl_session_memcached", WHERE,
     CONF_CUSTOM(CONF, session_memcached, memcached_set_server, 1, 5,
                 "off | address [tls] [family=auto|ipv4|ipv6] [cert=file key=file]", 0),
     "off", "Share those sessions with other machines through memcached."},
    {"ssl_session_timeout", WHERE, CONF_SECONDS(CONF, session_timeout), "5m", "How long a session can be resumed."},
    {"ssl_session_tickets", WHERE, CONF_FLAG(CONF, tickets), "on", "Let clients resume with session tickets."},
    {"ssl_session_ticket_key", WHERE,
     CONF_CUSTOM(CONF, ticket_keys, ticket_set_key_file, 1, 2, "file [format=nginx|nghttpx]", CONF_REPEAT), NULL,
     "A ticket key of 48 or 80 bytes; the first one seals. Without any, keys change every hour."},
    {"ssl_session_ticket_memcached", WHERE,
     CONF_CUSTOM(CONF, ticket_feed, ticket_set_feed, 1, 9,
                 "off | address [tls] [interval=time] [retries=N] [max_fails=N] [cipher=aes-128-cbc|aes-256-cbc] "
                 "[family=auto|ipv4|ipv6] [cert=file key=file]",
                 0),
     "off", "Take ticket keys from memcached, where a program of yours rotates them."},
    {"ssl_early_data", WHERE, CONF_CUSTOM(CONF, early_data, set_early_data, 1, 2, "on [postpone] | off", 0), "off",
     "Accept TLS 1.3 early data. With postpone, act on it only once the handshake has ruled out a replay."},
    {"ssl_max_early_data", WHERE, ONE(max_early_data, set_max_early_data, "size"), "16k",
     "How much early data a client may send."},
    {0},
};

static void begin(struct conf *cf)
{
    (void)cf;
    tls_recycle_buffers();
}

static void finish(struct conf *cf)
{
    tls_servers_load(cf);
    if (tls_loaded(cf->cycle))
        ARRAY_FOR(server, &tls_loaded(cf->cycle)->memcacheds)
            memcached_finish(cf, *server);
}

static void start(struct cycle *cycle)
{
    if (tls_loaded(cycle))
        tls_caches_start(cycle);
}

static void loop_start(struct cycle *cycle)
{
    if (thread_loop_index != 0 || !tls_loaded(cycle))
        return;
    ticket_feeds_start(cycle);
    staples_start();
}

static void loop_stop(struct cycle *cycle)
{
    if (thread_loop_index == 0 && tls_loaded(cycle))
        ticket_feeds_stop(cycle);
    if (worker_is_quitting())
        staples_stop();
}

static void loop_end(void)
{
    staples_stop();
    tls_free_recycled_buffers();
}

const struct module ssl_module = {
    .name = "ssl",
    .directives = directives,
    .variables = secure_variables,
    .conf_size = sizeof(struct ssl_conf),
    .begin = begin,
    .finish = finish,
    .start = start,
    .loop_start = loop_start,
    .loop_stop = loop_stop,
    .loop_end = loop_end,
};
