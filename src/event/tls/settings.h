/* What the `ssl_*` and `*_ssl_*` directives say, as written and free of any TLS library. */
#pragma once

#include "core/template.h"

enum tls_protocol {
    PROTOCOL_SSL2 = 1 << 0,
    PROTOCOL_SSL3 = 1 << 1,
    PROTOCOL_TLS10 = 1 << 2,
    PROTOCOL_TLS11 = 1 << 3,
    PROTOCOL_TLS12 = 1 << 4,
    PROTOCOL_TLS13 = 1 << 5,
};

/* An argument that is checked after the configuration has been read, with the directive to blame. */
struct tls_source {
    struct str text;
    const struct conf_node *node;
    const struct template *template; /* of a certificate or key; otherwise NULL */
};

typedef ARRAY(struct tls_source) tls_source_array;
typedef ARRAY(const struct conf_node *) tls_command_array;

struct tls_psk {
    struct str identity, secret;
};

typedef ARRAY(struct tls_psk) tls_psk_array;

/* Records stay small until `threshold` bytes have gone out, and again after `idle`. 0 turns that off. */
struct tls_warmup {
    size_t threshold;
    uint64_t idle;
};

/* The settings that mean the same towards clients and towards backends. */
struct tls_common {
    tls_source_array certificates, keys;
    const struct object_cache *object_cache; /* NULL for none */
    str_array passwords;
    struct tls_source ciphers, trusted, crl;
    unsigned protocols;
    int64_t verify_depth;
    tls_command_array commands; /* each has a name and a value */
    tls_psk_array psks;
    struct logfile *key_log;
    struct tls_warmup warmup;
};

enum tls_verify { VERIFY_OFF, VERIFY_ON, VERIFY_OPTIONAL, VERIFY_OPTIONAL_NO_CA };
enum tls_ocsp { REVOCATION_OFF, REVOCATION_CHAIN, REVOCATION_LEAF };
enum tls_early_data { EARLY_DATA_OFF, EARLY_DATA_ON, EARLY_DATA_POSTPONE };

struct tls_session_cache {
    struct tls_cache *cache; /* NULL for none */
    bool is_prohibited;
};

struct tls_stapling {
    bool enabled, verify, at_startup;
    struct tls_source file;
    struct str responder, command;
    uint64_t interval;
};

typedef ARRAY(struct ticket_key) ticket_key_array;

struct ssl_conf {
    struct tls_common common;
    bool on_every_port, rejects_handshake, prefers_own_ciphers, compresses_certificates;
    struct tls_source curves, dhparam;
    tls_source_array sct_directories;
    struct str alpn; /* in wire format */
    size_t buffer_size;
    uint64_t handshake_timeout;

    unsigned verify;
    bool tolerates_expired;
    struct tls_source client_authorities;
    unsigned ocsp;
    struct str ocsp_responder;
    struct tls_cache *ocsp_cache;
    struct tls_stapling stapling;

    struct tls_session_cache sessions;
    struct memcached *session_memcached;
    time_t session_timeout;
    bool tickets;
    ticket_key_array ticket_keys;
    struct ticket_feed *ticket_feed;
    unsigned early_data;
    size_t max_early_data;

    bool inherits_objects;
    const struct tls_server *loaded; /* see server.h; NULL in a server that has nothing to do with TLS */
};

MODULE_CONF(ssl, struct ssl_conf)

struct proxy_ssl_conf {
    struct tls_common common;
    const struct template *name;
    bool sends_name, verify, reuses_sessions;
    const struct tls_backend *loaded; /* see plan.h; NULL unless tls_plan_needed() was called */
};

MODULE_CONF_VARIANTS(proxy_ssl, struct proxy_ssl_conf)

/* Whether a certificate or key is named by variables. */
bool tls_has_variable_credentials(const struct tls_common *settings);

/* For the rows of both modules. */
extern const struct conf_name tls_protocol_names[];
conf_setter tls_set_source, tls_set_credential, tls_set_passwords, tls_set_command, tls_set_psks, tls_set_key_log,
    tls_set_warmup;
