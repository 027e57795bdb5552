/* Keeps what a QUIC client offered and agreed to, and verifies its certificate with OpenSSL. */
#include "event/quic/peer.h"

#include "event/tls/server.h"

#include <openssl/err.h>

#define LONGEST_KEPT_LIST ((size_t)512)

static struct str certificate_bytes(const X509 *certificate, struct pool *pool)
{
    uint8_t *der = NULL;
    int len = certificate ? i2d_X509(certificate, &der) : 0;
    struct str copy = len > 0 ? pool_str(pool, tls_bytes(der, (size_t)len)) : STR_NULL;
    OPENSSL_free(der);
    return copy;
}

static struct str listed(const struct tls_algorithm *known, struct str codes, struct pool *pool)
{
    struct text text = TEXT_IN(pool);
    text_algorithms(&text, known, codes);
    return text.len ? text_str(&text) : STR_NULL;
}

static struct str get_fact(const struct secure_client *secure, enum secure_fact fact, struct pool *pool)
{
    const struct quic_peer *peer = CONTAINER_OF(secure, const struct quic_peer, secure);
    switch (fact) {
    case FACT_PROTOCOL:
        return STR("TLSv1.3");
    case FACT_CIPHER:
        return str_c(peer->cipher ? peer->cipher->name : NULL);
    case FACT_CURVE:
        return str_c(peer->group ? peer->group->name : NULL);
    case FACT_CIPHERS:
        return listed(tls13_ciphers, peer->ciphers, pool);
    case FACT_CURVES:
        return listed(tls13_groups, peer->groups, pool);
    case FACT_SIGALGS:
        return listed(NULL, peer->signatures, pool);
    case FACT_CLIENT_CERTIFICATE:
        return certificate_bytes(secure->certificate, pool);
    default:
        return STR_NULL;
    }
}

static void release(struct secure_info *info)
{
    struct quic_peer *peer = CONTAINER_OF(info, struct quic_peer, secure.info);
    secure_clear(&peer->secure);
    free(peer);
}

static struct str keep(struct text *store, struct str list)
{
    size_t start = store->len;
    text_add(store, str_take(list, LONGEST_KEPT_LIST));
    return str_of(store->ptr + start, store->len - start);
}

struct quic_peer *quic_peer_create(struct client *client, const struct hello_offer *hello)
{
    static const struct secure_ops ops = {.fact = get_fact};
    size_t size = MIN(hello->ciphers.len + hello->groups.len + hello->signatures.len, 3 * LONGEST_KEPT_LIST);
    struct quic_peer *peer = memory_zeroed(sizeof(*peer) + size);
    struct text store = {.ptr = peer->bytes, .capacity = size};
    peer->ciphers = keep(&store, hello->ciphers);
    peer->groups = keep(&store, hello->groups);
    peer->signatures = keep(&store, hello->signatures);
    peer->secure.info = (struct secure_info){&ops, release};
    peer->secure.is_early = true;
    secure_set_server_name(&peer->secure, hello->server_name);
    client->secure = &peer->secure.info;
    return peer;
}

struct verification {
    const struct ssl_conf *conf;
    long verdict;
};

/* It goes on whatever is wrong, so that the client can be told in HTTP. */
static int note_verdict(int is_good, X509_STORE_CTX *check)
{
    struct verification *verification = X509_STORE_CTX_get_app_data(check);
    if (!is_good)
        secure_note_complaint(check, verification->conf, &verification->verdict);
    return 1;
}

static bool run_check(X509_STORE_CTX *check, struct verification *verification, X509 *certificate,
                      STACK_OF(X509) * sent)
{
    SSL_CTX *ctx = verification->conf->loaded->ctx;
    if (!X509_STORE_CTX_init(check, SSL_CTX_get_cert_store(ctx), certificate, sent) ||
        !X509_STORE_CTX_set_default(check, "ssl_client") || !X509_STORE_CTX_set_app_data(check, verification))
        return false;
    X509_VERIFY_PARAM *parameters = X509_STORE_CTX_get0_param(check);
    X509_VERIFY_PARAM_set_auth_level(parameters, SSL_CTX_get_security_level(ctx));
    X509_STORE_CTX_set_verify_cb(check, note_verdict);
    return X509_VERIFY_PARAM_set1(parameters, SSL_CTX_get0_param(ctx)) && X509_verify_cert(check) > 0;
}

void quic_peer_verify(struct quic_peer *peer, const struct ssl_conf *conf, X509 *certificate, STACK_OF(X509) * sent)
{
    struct verification verification = {conf, X509_V_OK};
    X509_STORE_CTX *check = X509_STORE_CTX_new();
    if ((!check || !run_check(check, &verification, certificate, sent)) && verification.verdict == X509_V_OK)
        verification.verdict = X509_V_ERR_UNSPECIFIED;
    X509_STORE_CTX_free(check);
    ERR_clear_error();
    peer->secure.certificate = certificate;
    peer->secure.has_certificate = true;
    peer->secure.verdict = verification.verdict;
}
