/* The `proxy_ssl_*`, `grpc_ssl_*` and `uwsgi_ssl_*` directives, and the plans that are made from them. */
#include "event/tls/plan.h"

#include "event/client_hello.h"
#include "event/tls/context.h"
#include "event/tls/dynamic.h"

struct need {
    const struct scope *scope;
    unsigned variant;
};

struct needs {
    ARRAY(struct need) list;
    bool are_met; /* the finish hook has run, so later ones are met at once */
};

static const struct directive_prefix prefixes[] = {{"proxy_"}, {"grpc_", "http_grpc"}, {"uwsgi_", "http_uwsgi"}, {0}};

static struct tls_digest digest_settings(struct conf *cf, const struct proxy_ssl_conf *conf,
                                         const struct tls_trust *trust, const struct tls_credential *credential)
{
    struct tls_digest digest = {{'b', conf->verify}};
    tls_digest_common(cf, &digest, &conf->common);
    tls_digest_add(&digest, tls_digest_str(&trust->digest));
    tls_digest_add(&digest, credential ? tls_digest_str(&credential->digest) : STR_NULL);
    if (conf->common.psks.count) {
        tls_digest_add(&digest, conf->common.psks.items[0].identity);
        tls_digest_add(&digest, conf->common.psks.items[0].secret);
    }
    return digest;
}

static SSL_CTX *create_context(struct conf *cf, const struct proxy_ssl_conf *conf, const struct tls_digest *digest,
                               const struct tls_trust *trust, const struct tls_credential *credential)
{
    SSL_CTX *ctx = tls_context_create(cf, TLS_client_method(), digest, &conf->common, trust);
    if (!ctx || (credential && !tls_context_use(cf, ctx, credential)))
        return NULL;
    tls_connect_prepare(ctx, conf);
    return tls_context_run_commands(cf, ctx, &conf->common, false) ? ctx : NULL;
}

static void load_backend(struct conf *cf, struct proxy_ssl_conf *conf, const char *prefix)
{
    static const struct tls_common no_files;
    const struct tls_common *settings = &conf->common;
    const struct tls_credential *credential = NULL;
    struct tls_backend *backend = POOL_NEW(cf->pool, struct tls_backend);
    conf->loaded = backend;
    if (conf->verify && !settings->trusted.text.len) {
        conf_error(cf, "no %sssl_trusted_certificate for %sssl_verify", prefix, prefix);
        return;
    }
    if (settings->certificates.count && settings->certificates.items[0].text.len) {
        if (!tls_check_keys(cf, settings, prefix))
            return;
        backend->has_variable_credential = tls_has_variable_credentials(settings);
        credential = backend->has_variable_credential ? NULL : tls_credential_load(cf, settings, 0);
    }
    const struct tls_trust *trust = tls_trust_load(cf, conf->verify ? settings : &no_files, NULL);
    if (!trust)
        return;
    backend->digest = digest_settings(cf, conf, trust, credential);
    backend->ctx = tls_context_find(cf, &backend->digest);
    if (!backend->ctx)
        backend->ctx = create_context(cf, conf, &backend->digest, trust, credential);
}

/* Scopes that share their settings share what is loaded for them. Inheritance is over by now. */
static void meet(struct conf *cf, struct need need)
{
    struct proxy_ssl_conf *conf = need.scope->confs[proxy_ssl_slot + need.variant];
    if (conf->loaded)
        return;
    if (need.scope->node)
        conf_point_at(cf, need.scope->node);
    load_backend(cf, conf, prefixes[need.variant].text);
}

void tls_plan_needed(struct conf *cf, unsigned variant)
{
    struct needs *needs = cycle_shared(cf->cycle, proxy_ssl_slot, sizeof(*needs));
    if (needs->are_met)
        meet(cf, (struct need){cf->scope, variant});
    else
        *ARRAY_PUSH(cf->pool, &needs->list) = (struct need){cf->scope, variant};
}

static void finish(struct conf *cf)
{
    struct needs *needs = cycle_shared(cf->cycle, proxy_ssl_slot, sizeof(*needs));
    needs->are_met = true;
    ARRAY_FOR(need, &needs->list)
        meet(cf, *need);
}

static void finish_scope(struct conf *cf)
{
    if (cf->variant && cf->scope->realm == REALM_STREAM && conf_owns(cf->scope, proxy_ssl_slot + cf->variant))
        conf_error(cf, "\"%sssl_\" directives are not allowed in stream", prefixes[cf->variant].text);
}

static struct str without_port(struct str name)
{
    struct addr literal;
    if (str_skip(&name, "["))
        return str_cut(&name, ']');
    return addr_parse_ip(&literal, name) ? name : str_cut(&name, ':');
}

/* SNI carries no addresses. */
static void set_name(struct tls_plan *plan, struct pool *pool, struct str name, bool wants_sni)
{
    struct addr literal;
    plan->name = pool_str(pool, without_port(name));
    plan->sends_name = wants_sni && plan->name.len && !addr_parse_ip(&literal, plan->name);
}

const struct tls_plan *tls_plan_make(struct context *ctx, unsigned variant, struct str name, struct str forced_name,
                                     struct str alpn)
{
    const struct proxy_ssl_conf *conf = proxy_ssl_conf(ctx->scope, variant);
    if (!conf->loaded) {
        log_error(&ctx->log, LEVEL_ERROR, 0, "no TLS settings were loaded for this backend");
        return NULL;
    }
    struct tls_plan *plan = POOL_NEW(ctx->pool, struct tls_plan);
    *plan = (struct tls_plan){.conf = conf, .cycle = ctx->cycle, .prefix = prefixes[variant].text, .alpn = alpn};
    if (forced_name.ptr)
        set_name(plan, ctx->pool, forced_name, true);
    else
        set_name(plan, ctx->pool, conf->name ? template_eval(conf->name, ctx) : name, conf->sends_name);
    if (plan->name.len > TLS_MAX_NAME || strlen(plan->name.ptr) != plan->name.len) {
        log_error(&ctx->log, LEVEL_ERROR, 0, "invalid upstream SSL name \"%.*s\"", TLS_MAX_NAME, plan->name.ptr);
        return NULL;
    }
    if (conf->loaded->has_variable_credential && !tls_credential_eval(&plan->credential, ctx, &conf->common, 0))
        return NULL;
    return plan;
}

const struct tls_plan *tls_plan_load(struct conf *cf, const struct scope *scope, struct str name,
                                     struct tls_source certificate, struct tls_source key)
{
    struct proxy_ssl_conf *conf = POOL_NEW(cf->pool, struct proxy_ssl_conf);
    *conf = *proxy_ssl_conf(scope, 0);
    conf->common.certificates = conf->common.keys = (tls_source_array){0};
    if (certificate.text.len) {
        struct template *constant = POOL_NEW(cf->pool, struct template);
        constant->is_constant = true;
        certificate.template = key.template = constant;
        *ARRAY_PUSH(cf->pool, &conf->common.certificates) = certificate;
        *ARRAY_PUSH(cf->pool, &conf->common.keys) = key;
    }
    load_backend(cf, conf, prefixes[0].text);
    struct tls_plan *plan = POOL_NEW(cf->pool, struct tls_plan);
    *plan = (struct tls_plan){.conf = conf, .cycle = cf->cycle, .prefix = prefixes[0].text};
    set_name(plan, cf->pool, name, true);
    return conf->loaded->ctx ? plan : NULL;
}

struct fingerprint tls_plan_identity(const struct tls_plan *plan)
{
    struct fingerprint alpn = hash_fingerprint(plan->alpn);
    char buffer[2 * sizeof(struct tls_digest) + sizeof(alpn) + TLS_MAX_NAME + 2];
    struct text text = TEXT_ON(buffer, NULL);
    text_add(&text, tls_digest_str(&plan->conf->loaded->digest));
    text_add(&text, tls_digest_str(&plan->credential.digest));
    text_add(&text, str_of((const char *)&alpn, sizeof(alpn)));
    text_char(&text, plan->sends_name ? 'y' : 'n');
    if (plan->sends_name || plan->conf->verify)
        text_add(&text, plan->name);
    return hash_fingerprint(text_str(&text));
}

#define WHERE (IN_HTTP_ANY | IN_STREAM_ANY)
#define CONF struct proxy_ssl_conf

static const struct directive directives[] = {
    {"ssl_certificate", WHERE, CONF_CUSTOM(CONF, common.certificates, tls_set_credential, 1, 1, "file", 0), NULL,
     "The PEM certificate to present to a backend. It may hold variables; an empty name means none."},
    {"ssl_certificate_key", WHERE, CONF_CUSTOM(CONF, common.keys, tls_set_credential, 1, 1, "file", 0), NULL,
     "The key of that certificate: a PEM file, data:TEXT, store:URI or engine:NAME:ID."},
    {"ssl_certificate_cache", WHERE,
     CONF_CUSTOM(CONF, common.object_cache, tls_set_object_cache, 1, 3, "off | max=N [inactive=time] [valid=time]", 0),
     "off", "Keep the certificates and keys that variables name, instead of reading them for each request."},
    {"ssl_password_file", WHERE, CONF_CUSTOM(CONF, common.passwords, tls_set_passwords, 1, 1, "file", 0), NULL,
     "Passphrases to try on the key, one to a line."},
    {"ssl_ciphers", WHERE, CONF_CUSTOM(CONF, common.ciphers, tls_set_source, 1, 1, "ciphers", 0), "DEFAULT",
     "The ciphers to offer a backend up to TLS 1.2, in OpenSSL's notation."},
    {"ssl_protocols", WHERE, CONF_BITS(CONF, common.protocols, tls_protocol_names), "TLSv1.2 TLSv1.3",
     "The protocol versions to offer a backend."},
    {"ssl_conf_command", WHERE, CONF_CUSTOM(CONF, common.commands, tls_set_command, 2, 2, "name value", CONF_REPEAT),
     NULL, "Pass a configuration command to OpenSSL for connections to backends."},
    {"ssl_name", WHERE, CONF_TEMPLATE(CONF, name), NULL,
     "The name to send by SNI and to expect in the certificate. By default, the backend's host."},
    {"ssl_server_name", WHERE, CONF_FLAG(CONF, sends_name), "off", "Send the backend's name by SNI."},
    {"ssl_session_reuse", WHERE, CONF_FLAG(CONF, reuses_sessions), "on", "Resume TLS sessions with backends."},
    {"ssl_verify", WHERE, CONF_FLAG(CONF, verify), "off", "Check the backend's certificate and its name."},
    {"ssl_verify_depth", WHERE, CONF_RANGE(CONF, common.verify_depth, 0, INT32_MAX), "1",
     "How many intermediate authorities a backend's chain may have."},
    {"ssl_trusted_certificate", WHERE, CONF_CUSTOM(CONF, common.trusted, tls_set_source, 1, 1, "file", 0), NULL,
     "The PEM authorities that may sign a backend's certificate."},
    {"ssl_crl", WHERE, CONF_CUSTOM(CONF, common.crl, tls_set_source, 1, 1, "file", 0), NULL,
     "PEM revocation lists for every authority in a backend's chain."},
    {"ssl_psk_file", WHERE, CONF_CUSTOM(CONF, common.psks, tls_set_psks, 1, 1, "file", 0), NULL,
     "A file whose first IDENTITY:HEX-SECRET line is the pre-shared key for backends."},
    {"ssl_key_log", WHERE, CONF_CUSTOM(CONF, common.key_log, tls_set_key_log, 1, 1, "file", 0), NULL,
     "Log the secrets of backend connections in SSLKEYLOGFILE format, for Wireshark."},
    {"ssl_dynamic_records", WHERE,
     CONF_CUSTOM(CONF, common.warmup, tls_set_warmup, 1, 2, "on | off | [threshold=size] [idle=time]", 0), "off",
     "As ssl_dynamic_records, for what is sent to a backend."},
    {0},
};

const struct module proxy_ssl_module = {
    .name = "proxy_ssl",
    .directives = directives,
    .prefixes = prefixes,
    .conf_size = sizeof(struct proxy_ssl_conf),
    .finish_scope = finish_scope,
    .finish = finish,
    .loop_end = tls_connect_loop_end,
};
