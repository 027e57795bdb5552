/* Which server a secure client shakes hands with, and which servers may then serve it. */
#include "event/tls/secure.h"

#include "core/counter.h"
#include "core/modules/status_zone/status_zone.h"
#include "event/client_hello.h"
#include "event/tls/server.h"

static struct {
    _Alignas(CACHE_LINE) _Atomic uint64_t counts[HANDSHAKE_OUTCOMES];
} per_loop[THREAD_MAX_LOOPS];

void secure_count(const struct scope *server, enum secure_outcome outcome)
{
    counter_add(&per_loop[thread_loop_index].counts[outcome], 1);
    if (!WEIR_HAVE_STATUS_ZONE)
        return;
    status_zone_count_handshake(server, outcome == HANDSHAKE_FAILED      ? ZONE_HANDSHAKES_FAILED
                                        : outcome == HANDSHAKE_TIMED_OUT ? ZONE_HANDSHAKES_TIMED_OUT
                                                                         : ZONE_HANDSHAKES);
    if (outcome == HANDSHAKE_RESUMED)
        status_zone_count_handshake(server, ZONE_RESUMED);
}

struct tls_totals tls_totals(void)
{
    struct tls_totals totals = {0};
    for (size_t i = 0; i < COUNT_OF(per_loop); i++) {
        uint64_t resumed = per_loop[i].counts[HANDSHAKE_RESUMED];
        totals.handshakes += per_loop[i].counts[HANDSHAKE_FULL] + resumed;
        totals.resumed += resumed;
        totals.failed += per_loop[i].counts[HANDSHAKE_FAILED] + per_loop[i].counts[HANDSHAKE_TIMED_OUT];
    }
    return totals;
}

void secure_set_server_name(struct secure_client *secure, struct str name)
{
    if (!secure->server_name.ptr && tls_is_host_name(name))
        secure->server_name = str_of(memcpy(memory_raw(name.len), name.ptr, name.len), name.len);
}

static struct str canonical_name(const struct secure_client *secure, char out[TLS_MAX_NAME])
{
    struct str name = secure->server_name;
    for (size_t i = 0; i < name.len; i++)
        out[i] = char_lower(name.ptr[i]);
    return str_of(out, name.len - str_ends(name, STR(".")));
}

const struct scope *secure_named_server(const struct secure_client *secure, const struct binding *binding,
                                        struct context *ctx)
{
    char buffer[TLS_MAX_NAME];
    struct str name = canonical_name(secure, buffer);
    const struct scope *server = NULL;
    if (name.len)
        server = binding_find_server(binding, ctx ? pool_str(ctx->pool, name) : name, ctx);
    return server ? server : binding->default_server;
}

const struct scope *secure_handshake_server(const struct scope *named, const struct binding *binding)
{
    return ssl_conf(named)->loaded ? named : binding->default_server;
}

struct tls_digest secure_session_context(const struct secure_client *secure, const struct scope *server)
{
    const struct ssl_conf *conf = ssl_conf(server);
    struct tls_digest digest = conf->loaded->session_context;
    char buffer[TLS_MAX_NAME];
    if (conf->verify != VERIFY_OFF)
        tls_digest_add(&digest, canonical_name(secure, buffer));
    return digest;
}

const struct ssl_conf *secure_session_storage(const struct ssl_conf *own, const struct binding *binding)
{
    return own->sessions.cache || own->session_memcached || own->sessions.is_prohibited
               ? own
               : ssl_conf(binding->default_server);
}

const struct ssl_conf *secure_ticket_settings(const struct ssl_conf *own, const struct binding *binding)
{
    return own->ticket_keys.count || own->ticket_feed ? own : ssl_conf(binding->default_server);
}

void secure_note_complaint(X509_STORE_CTX *check, const struct ssl_conf *conf, long *verdict)
{
    int error = X509_STORE_CTX_get_error(check);
    if (error == X509_V_ERR_CERT_HAS_EXPIRED && X509_STORE_CTX_get_error_depth(check) == 0 && conf->tolerates_expired)
        X509_STORE_CTX_set_error(check, (int)*verdict);
    else
        *verdict = error;
}

X509 *secure_certificate(struct secure_client *secure, struct pool *pool)
{
    if (secure->has_certificate && !secure->certificate) {
        struct str der = secure->info.ops->fact(secure, FACT_CLIENT_CERTIFICATE, pool);
        const uint8_t *bytes = (const uint8_t *)der.ptr;
        secure->certificate = d2i_X509(NULL, &bytes, (long)der.len);
    }
    return secure->certificate;
}

const char *secure_failure(const struct secure_client *secure)
{
    return secure->verdict == X509_V_OK ? secure->failure : X509_verify_cert_error_string(secure->verdict);
}

void secure_clear(struct secure_client *secure)
{
    free((char *)secure->server_name.ptr);
    X509_free(secure->certificate);
}

struct str tls_client_alpn(const struct client *client)
{
    return secure_of(client) ? secure_of(client)->alpn : STR_NULL;
}

struct str tls_client_server_name(const struct client *client)
{
    return secure_of(client) ? secure_of(client)->server_name : STR_NULL;
}

const struct scope *tls_client_server(const struct client *client, const struct binding *binding)
{
    return secure_named_server(secure_of(client), binding, NULL);
}

bool tls_client_is_early(const struct client *client)
{
    return secure_of(client) && secure_of(client)->is_early;
}

static bool has_same_terms(const struct secure_client *secure, const struct scope *server)
{
    const struct tls_server *loaded = ssl_conf(server)->loaded;
    return loaded && str_eq(tls_digest_str(&loaded->terms), tls_digest_str(&secure->terms));
}

static bool is_only_unknown_authority(long verdict)
{
    return verdict == X509_V_ERR_DEPTH_ZERO_SELF_SIGNED_CERT || verdict == X509_V_ERR_SELF_SIGNED_CERT_IN_CHAIN ||
           verdict == X509_V_ERR_UNABLE_TO_GET_ISSUER_CERT_LOCALLY || verdict == X509_V_ERR_CERT_UNTRUSTED ||
           verdict == X509_V_ERR_UNABLE_TO_VERIFY_LEAF_SIGNATURE;
}

static bool is_misdirected(const struct secure_client *secure, const struct context *ctx)
{
    const struct binding *binding =
        secure->server_name.ptr && ctx->client->listener ? client_binding(ctx->client) : NULL;
    /* The binding is the current cycle's, and the request may be older. */
    if (binding && secure_named_server(secure, binding, NULL)->identity != ctx->server->identity)
        return true;
    /* A server without a certificate has no handshake of its own, so asking again would be of no use. */
    return (secure->has_certificate || ssl_conf(ctx->server)->loaded) && !has_same_terms(secure, ctx->server);
}

enum tls_admission tls_admit(struct context *ctx)
{
    const struct secure_client *secure = secure_of(ctx->client);
    unsigned verify = ssl_conf(ctx->server)->verify;
    if (verify == VERIFY_OFF || !secure)
        return TLS_ADMITTED;
    if (is_misdirected(secure, ctx)) {
        log_error(&ctx->log, LEVEL_INFO, 0,
                  "client attempted to request the server name different from the one that was negotiated");
        return TLS_MISDIRECTED;
    }
    if (!secure->has_certificate) {
        if (verify != VERIFY_ON)
            return TLS_ADMITTED;
        log_error(&ctx->log, LEVEL_INFO, 0, "client sent no required SSL certificate");
        return TLS_NO_CERTIFICATE;
    }
    if (!secure_failure(secure) || (verify == VERIFY_OPTIONAL_NO_CA && is_only_unknown_authority(secure->verdict)))
        return TLS_ADMITTED;
    if (secure->verdict == X509_V_OK)
        log_error(&ctx->log, LEVEL_INFO, 0, "client SSL certificate verify error: %s", secure->failure);
    else
        log_error(&ctx->log, LEVEL_INFO, 0, "client SSL certificate verify error: (%ld:%s)", secure->verdict,
                  secure_failure(secure));
    return TLS_BAD_CERTIFICATE;
}

bool tls_still_admits(struct client *client, const struct binding *binding)
{
    const struct secure_client *secure = secure_of(client);
    if (!secure)
        return true;
    const struct scope *server = secure_handshake_server(secure_named_server(secure, binding, NULL), binding);
    return has_same_terms(secure, server) && !ssl_conf(server)->rejects_handshake;
}
