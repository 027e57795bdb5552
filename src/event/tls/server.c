/* Loads each server's certificates and builds its context, which servers with equal settings share. */
#include "event/tls/server.h"

#include "event/tls/context.h"
#include "event/tls/handshake.h"
#include "event/tls/staple.h"
#include "event/tls/tickets.h"

#include <openssl/pem.h>

#define MAX_SCT_BYTES 16384

static void add_length(struct text *text, size_t len)
{
    text_char(text, (char)(len >> 8));
    text_char(text, (char)len);
}

/* RFC 6962's SignedCertificateTimestampList. */
static struct str load_scts(struct conf *cf, const struct tls_source *directory)
{
    struct text list = TEXT_IN(cf->pool);
    struct text whole = TEXT_IN(cf->pool);
    struct str path = conf_file_path(cf, directory->text);
    tls_point_at(cf, directory);
    str_array names = conf_glob(cf, pool_join(cf->pool, path, STR("/*.sct")));
    ARRAY_FOR(name, &names) {
        const struct tls_file *file = tls_file_load(cf, *name, "SCT");
        if (!file)
            return STR_NULL;
        if (!file->bytes.len || list.len + file->bytes.len > MAX_SCT_BYTES) {
            conf_error(cf, "\"%s\" is empty, or takes the SCTs beyond %d bytes", file->path.ptr, MAX_SCT_BYTES);
            return STR_NULL;
        }
        add_length(&list, file->bytes.len);
        text_add(&list, file->bytes);
    }
    if (!list.len) {
        conf_error(cf, "no *.sct file in \"%s\"", path.ptr);
        return STR_NULL;
    }
    add_length(&whole, list.len);
    text_add(&whole, text_str(&list));
    return text_str(&whole);
}

static bool load_certificates(struct conf *cf, const struct scope *scope, struct tls_server *server)
{
    const struct ssl_conf *conf = ssl_conf(scope);
    if (!tls_check_keys(cf, &conf->common, ""))
        return false;
    server->has_variable_credentials = tls_has_variable_credentials(&conf->common);
    if (server->has_variable_credentials) {
        tls_point_at(cf, conf->common.certificates.items);
        if (conf->stapling.enabled || conf->sct_directories.count)
            conf_warn(cf, "\"%s\" ignored, certificates with variables have none",
                      conf->stapling.enabled ? "ssl_stapling" : "ssl_sct_dir");
        return true;
    }
    for (size_t i = 0; i < conf->common.certificates.count; i++) {
        struct tls_certificate certificate = {.credential = tls_credential_load(cf, &conf->common, i)};
        if (!certificate.credential)
            return false;
        tls_point_at(cf, &conf->common.certificates.items[i]);
        if (conf->stapling.enabled)
            certificate.staple = staple_load(cf, scope, certificate.credential, server->trust);
        if (i < conf->sct_directories.count && conf->sct_directories.items[i].text.len)
            certificate.scts = load_scts(cf, &conf->sct_directories.items[i]);
        *ARRAY_PUSH(cf->pool, &server->certificates) = certificate;
    }
    return true;
}

static bool check_verification(struct conf *cf, const struct ssl_conf *conf)
{
    bool has_authority = conf->client_authorities.text.len || conf->common.trusted.text.len;
    if (conf->verify != VERIFY_OFF && conf->verify != VERIFY_OPTIONAL_NO_CA && !has_authority)
        return conf_error(cf, "no ssl_client_certificate or ssl_trusted_certificate for ssl_verify_client");
    if (conf->ocsp != REVOCATION_OFF && conf->verify == VERIFY_OPTIONAL_NO_CA)
        return conf_error(cf, "\"ssl_ocsp\" is incompatible with \"ssl_verify_client optional_no_ca\"");
    return true;
}

static void digest_terms(struct conf *cf, const struct ssl_conf *conf, struct tls_server *server)
{
    if (conf->verify == VERIFY_OFF)
        return;
    server->terms = (struct tls_digest){{conf->verify, conf->ocsp, conf->tolerates_expired}};
    tls_digest_add(&server->terms, tls_digest_str(&server->trust->digest));
    tls_digest_add_number(&server->terms, (uint64_t)conf->common.verify_depth);
    tls_digest_add(&server->terms, conf->ocsp_responder);
    tls_digest_commands(cf, &server->terms, &conf->common);
}

/* It must be the same on every machine with these settings, and tell apart all that a session vouches for. */
static void digest_session_context(const struct ssl_conf *conf, enum realm realm, struct tls_server *server)
{
    struct tls_digest *digest = &server->session_context;
    *digest = server->terms;
    tls_digest_add_number(digest, realm);
    ARRAY_FOR(certificate, &server->certificates)
        tls_digest_add(digest, tls_digest_str(&certificate->credential->digest));
    if (server->has_variable_credentials)
        ARRAY_FOR(source, &conf->common.certificates)
            tls_digest_add(digest, source->text);
    ARRAY_FOR(psk, &conf->common.psks) {
        tls_digest_add(digest, psk->identity);
        tls_digest_add(digest, psk->secret);
    }
}

static struct tls_digest digest_context(struct conf *cf, const struct ssl_conf *conf, const struct tls_server *server,
                                        const struct tls_file *dhparam)
{
    struct tls_digest digest = {{'s', conf->prefers_own_ciphers, conf->compresses_certificates, conf->tickets,
                                 conf->sessions.is_prohibited, conf->early_data != EARLY_DATA_OFF}};
    tls_digest_common(cf, &digest, &conf->common);
    tls_digest_add(&digest, tls_digest_str(&server->session_context));
    tls_digest_add(&digest, conf->curves.text);
    tls_digest_add(&digest, dhparam ? tls_digest_str(&dhparam->digest) : STR_NULL);
    tls_digest_add_number(&digest, (uint64_t)conf->session_timeout);
    tls_digest_add_number(&digest, conf->max_early_data);
    return digest;
}

static bool use_dhparam(struct conf *cf, SSL_CTX *ctx, const struct ssl_conf *conf, const struct tls_file *file)
{
    BIO *bio = tls_reader(file->bytes);
    EVP_PKEY *parameters = PEM_read_bio_Parameters(bio, NULL);
    BIO_free(bio);
    if (parameters && EVP_PKEY_is_a(parameters, "DH") + EVP_PKEY_is_a(parameters, "DHX") &&
        SSL_CTX_set0_tmp_dh_pkey(ctx, parameters))
        return true;
    EVP_PKEY_free(parameters);
    tls_point_at(cf, &conf->dhparam);
    return conf_error(cf, "cannot load DH parameters \"%s\" (%s)", file->path.ptr, tls_take_error().text);
}

static struct tls_source groups_of(const struct ssl_conf *conf)
{
    struct tls_source groups = str_is(conf->curves.text, "auto") ? (struct tls_source){0} : conf->curves;
    ARRAY_FOR(command, &conf->common.commands)
        if (tls_command_sets_groups(*command))
            groups = (struct tls_source){(*command)->args[1], *command};
    return groups;
}

/* Groups are set on each connection: one that took them from its first context could not go back to the system's. */
static bool check_groups(struct conf *cf, SSL_CTX *ctx, struct tls_source groups)
{
    if (!groups.text.ptr)
        return true;
    SSL *trial = SSL_new(ctx);
    bool ok = trial && SSL_set1_groups_list(trial, groups.text.ptr);
    SSL_free(trial);
    tls_point_at(cf, &groups);
    return ok || conf_error(cf, "SSL_CTX_set1_curves_list(\"%s\") failed (%s)", groups.text.ptr, tls_take_error().text);
}

static void set_options(SSL_CTX *ctx, const struct ssl_conf *conf)
{
    SSL_CTX_set_options(ctx, SSL_OP_NO_RENEGOTIATION | SSL_OP_NO_ANTI_REPLAY);
    if (conf->prefers_own_ciphers)
        SSL_CTX_set_options(ctx, SSL_OP_CIPHER_SERVER_PREFERENCE);
    if (!conf->tickets)
        SSL_CTX_set_options(ctx, SSL_OP_NO_TICKET);
#ifdef SSL_OP_NO_TX_CERTIFICATE_COMPRESSION
    if (conf->compresses_certificates)
        SSL_CTX_compress_certs(ctx, 0);
    else
        SSL_CTX_set_options(ctx, SSL_OP_NO_TX_CERTIFICATE_COMPRESSION);
#endif
    SSL_CTX_set_timeout(ctx, conf->session_timeout);
    SSL_CTX_set_num_tickets(ctx, 1);
    if (conf->early_data != EARLY_DATA_OFF) {
        SSL_CTX_set_max_early_data(ctx, (uint32_t)conf->max_early_data);
        SSL_CTX_set_recv_max_early_data(ctx, (uint32_t)MAX(conf->max_early_data, TLS_MAX_RECORD));
    }
}

static SSL_CTX *create_context(struct conf *cf, const struct ssl_conf *conf, const struct tls_server *server,
                               const struct tls_digest *digest, const struct tls_file *dhparam)
{
    SSL_CTX *ctx = tls_context_create(cf, TLS_server_method(), digest, &conf->common, server->trust);
    if (!ctx || !check_groups(cf, ctx, groups_of(conf)) || (dhparam && !use_dhparam(cf, ctx, conf, dhparam)))
        return NULL;
    ARRAY_FOR(certificate, &server->certificates)
        if (!tls_context_use(cf, ctx, certificate->credential))
            return NULL;
    if (conf->verify != VERIFY_OFF && server->trust->names)
        SSL_CTX_set_client_CA_list(ctx, SSL_dup_CA_list(server->trust->names));
    set_options(ctx, conf);
    hello_prepare(ctx, conf, tls_load_of(cf)->has_scts);
    if (!tls_context_run_commands(cf, ctx, &conf->common, true))
        return NULL;
    sessions_prepare(ctx, conf);
    return ctx;
}

static const struct tls_trust *load_trust(struct conf *cf, const struct ssl_conf *conf)
{
    bool uses_client_authorities = conf->verify != VERIFY_OFF || conf->stapling.enabled;
    return tls_trust_load(cf, &conf->common, uses_client_authorities ? &conf->client_authorities : NULL);
}

static void load_server(struct conf *cf, const struct scope *scope)
{
    struct ssl_conf *conf = scope->confs[ssl_slot];
    if (conf->loaded || !(conf->common.certificates.count || conf->common.psks.count || conf->rejects_handshake))
        return;
    struct tls_load *load = tls_load_of(cf);
    struct tls_server *server = POOL_NEW(cf->pool, struct tls_server);
    conf->loaded = server;
    load->has_early_data |= conf->early_data != EARLY_DATA_OFF;
    load->longest_session = MAX(load->longest_session, conf->session_timeout);
    if (!load->ticket_ring)
        load->ticket_ring = ticket_ring_adopt(cf->cycle, STR("own"));

    conf_point_at(cf, scope->node);
    server->trust = check_verification(cf, conf) ? load_trust(cf, conf) : NULL;
    if (!server->trust || !load_certificates(cf, scope, server))
        return;
    tls_point_at(cf, &conf->dhparam);
    const struct tls_file *dhparam =
        conf->dhparam.text.len ? tls_file_load(cf, conf->dhparam.text, "DH parameters") : NULL;
    server->groups = groups_of(conf).text.ptr;
    digest_terms(cf, conf, server);
    digest_session_context(conf, scope->realm, server);
    struct tls_digest digest = digest_context(cf, conf, server, dhparam);
    server->ctx = tls_context_find(cf, &digest);
    if (!server->ctx)
        server->ctx = create_context(cf, conf, server, &digest, dhparam);
}

static void require_certificate(struct conf *cf, const struct binding *binding, const struct scope *server)
{
    if (ssl_conf(server)->loaded)
        return;
    conf_point_at(cf, server->node);
    conf_error(cf, "no \"ssl_certificate\" is defined for the \"listen ... %s\" directive",
               binding->quic ? "quic" : "ssl");
}

static void check_binding(struct conf *cf, struct binding *binding)
{
    const struct ssl_conf *fallback = ssl_conf(binding->default_server);
    binding->ssl |= fallback->on_every_port && binding->type == SOCK_STREAM;
    if (!binding->ssl && !binding->quic)
        return;
    require_certificate(cf, binding, binding->default_server);
    if (fallback->rejects_handshake && !fallback->common.certificates.count)
        ARRAY_FOR(server, &binding->servers)
            require_certificate(cf, binding, *server);
}

/* Servers that share their settings share what is loaded for them. Inheritance is over by now. */
void tls_servers_load(struct conf *cf)
{
    for (unsigned realm = 0; realm < REALM_COUNT; realm++) {
        const struct scope *block = cf->cycle->realms[realm];
        for (const struct scope *scope = block ? block->first_child : NULL; scope; scope = scope->next_sibling)
            if (scope->level & (IN_SERVER | IN_STREAM_SERVER))
                load_server(cf, scope);
    }
    ARRAY_FOR(binding, listen_bindings(cf->cycle))
        if ((*binding)->default_server)
            check_binding(cf, *binding);
}

const struct tls_certificate *tls_server_certificate(const struct tls_server *server, const X509 *chosen)
{
    ARRAY_FOR(certificate, &server->certificates)
        if (chosen && X509_cmp(certificate->credential->certificate, chosen) == 0)
            return certificate;
    return NULL;
}
