/* Starts GnuTLS, and gives it each server's certificates, with keys that sign through OpenSSL. */
#include "event/quic/credentials.h"

#include "event/quic/policy.h"
#include "event/quic/settings.h"

#include <gnutls/crypto.h>
#include <limits.h>
#include <openssl/err.h>
#include <openssl/rsa.h>
#include <pthread.h>

/* GnuTLS's constructor calls this, so a configuration without QUIC pays nothing for its tables. */
#pragma GCC visibility push(default)
GNUTLS_SKIP_GLOBAL_INIT
#pragma GCC visibility pop

static int start_result;
static gnutls_anti_replay_t no_replay_check;

static int accept_any(void *unused, time_t expires, const gnutls_datum_t *key, const gnutls_datum_t *value)
{
    return 0;
}

/* GnuTLS takes 0-RTT only with a replay register. As over TCP, weir keeps none, and serves only safe methods early.
 * The widest window keeps GnuTLS from ever changing the object, and from refusing tickets older than its window. */
static void start_gnutls(void)
{
    start_result = gnutls_global_init();
    if (start_result == 0)
        start_result = gnutls_anti_replay_init(&no_replay_check);
    if (start_result != 0)
        return;
    gnutls_anti_replay_set_window(no_replay_check, UINT_MAX);
    gnutls_anti_replay_set_add_function(no_replay_check, accept_any);
}

void quic_allow_early_data(gnutls_session_t session)
{
    gnutls_anti_replay_enable(session, no_replay_check);
    gnutls_record_set_max_early_data_size(session, UINT32_MAX);
}

static gnutls_pk_algorithm_t algorithm_of(const EVP_PKEY *key)
{
    static const struct {
        const char *name;
        gnutls_pk_algorithm_t algorithm;
    } kinds[] = {{"EC", GNUTLS_PK_ECDSA},
                 {"RSA", GNUTLS_PK_RSA},
                 {"RSA-PSS", GNUTLS_PK_RSA_PSS},
                 {"ED25519", GNUTLS_PK_EDDSA_ED25519},
                 {"ED448", GNUTLS_PK_EDDSA_ED448}};
    for (size_t i = 0; i < COUNT_OF(kinds); i++)
        if (EVP_PKEY_is_a(key, kinds[i].name))
            return kinds[i].algorithm;
    return GNUTLS_PK_UNKNOWN;
}

static int describe_key(gnutls_privkey_t wrapper, unsigned question, void *key)
{
    if (question & GNUTLS_PRIVKEY_INFO_PK_ALGO)
        return algorithm_of(key);
    if (question & GNUTLS_PRIVKEY_INFO_PK_ALGO_BITS)
        return EVP_PKEY_get_bits(key);
    if (question & GNUTLS_PRIVKEY_INFO_HAVE_SIGN_ALGO)
        return (int)gnutls_sign_supports_pk_algorithm(
            GNUTLS_FLAGS_TO_SIGN_ALGO(question), (gnutls_pk_algorithm_t)gnutls_privkey_get_pk_algorithm(wrapper, NULL));
    return -1;
}

static int hand_over(gnutls_datum_t *signature, uint8_t *bytes, size_t len, bool is_good)
{
    if (is_good) {
        *signature = (gnutls_datum_t){bytes, (unsigned)len};
        return 0;
    }
    gnutls_free(bytes);
    log_error(NULL, LEVEL_ERROR, 0, "signing a QUIC handshake failed (%s)", tls_take_error().text);
    return GNUTLS_E_PK_SIGN_FAILED;
}

/* For EdDSA. */
static int sign_data(gnutls_privkey_t wrapper, gnutls_sign_algorithm_t algorithm, void *key, unsigned flags,
                     const gnutls_datum_t *data, gnutls_datum_t *signature)
{
    size_t len = (size_t)EVP_PKEY_get_size(key);
    uint8_t *bytes = gnutls_malloc(len);
    EVP_MD_CTX *signer = EVP_MD_CTX_new();
    bool is_good = bytes && signer && EVP_DigestSignInit(signer, NULL, NULL, NULL, key) > 0 &&
                   EVP_DigestSign(signer, bytes, &len, data->data, data->size) > 0;
    EVP_MD_CTX_free(signer);
    return hand_over(signature, bytes, len, is_good);
}

static bool use_pss(EVP_PKEY_CTX *signer, gnutls_sign_algorithm_t algorithm)
{
    const EVP_MD *digest = EVP_get_digestbyname(gnutls_digest_get_name(gnutls_sign_get_hash_algorithm(algorithm)));
    return digest && EVP_PKEY_CTX_set_rsa_padding(signer, RSA_PKCS1_PSS_PADDING) > 0 &&
           EVP_PKEY_CTX_set_signature_md(signer, digest) > 0 &&
           EVP_PKEY_CTX_set_rsa_pss_saltlen(signer, RSA_PSS_SALTLEN_DIGEST) > 0;
}

/* For ECDSA, and for RSA, which TLS 1.3 uses only with PSS. */
static int sign_hash(gnutls_privkey_t wrapper, gnutls_sign_algorithm_t algorithm, void *key, unsigned flags,
                     const gnutls_datum_t *hash, gnutls_datum_t *signature)
{
    size_t len = (size_t)EVP_PKEY_get_size(key);
    uint8_t *bytes = gnutls_malloc(len);
    EVP_PKEY_CTX *signer = EVP_PKEY_CTX_new(key, NULL);
    bool is_good = bytes && signer && EVP_PKEY_sign_init(signer) > 0 &&
                   (gnutls_sign_get_pk_algorithm(algorithm) == GNUTLS_PK_ECDSA || use_pss(signer, algorithm)) &&
                   EVP_PKEY_sign(signer, bytes, &len, hash->data, hash->size) > 0;
    EVP_PKEY_CTX_free(signer);
    return hand_over(signature, bytes, len, is_good);
}

static void release_key(gnutls_privkey_t wrapper, void *key)
{
    EVP_PKEY_free(key);
}

static void free_key(void *wrapper)
{
    gnutls_privkey_deinit(wrapper);
}

static void free_certificate(void *certificate)
{
    gnutls_pcert_deinit(certificate);
}

static int import_certificate(gnutls_pcert_st *to, struct pool *pool, const X509 *certificate)
{
    uint8_t *der = NULL;
    int len = i2d_X509(certificate, &der);
    int result =
        gnutls_pcert_import_x509_raw(to, &(gnutls_datum_t){der, (unsigned)MAX(len, 0)}, GNUTLS_X509_FMT_DER, 0);
    OPENSSL_free(der);
    if (result == 0)
        pool_cleanup(pool, free_certificate, to);
    return result;
}

int quic_identity_add(quic_identity_array *identities, struct pool *pool, const struct tls_credential *credential)
{
    struct quic_identity identity = {.length = 1 + (unsigned)MAX(sk_X509_num(credential->chain), 0)};
    identity.chain = POOL_ARRAY(pool, gnutls_pcert_st, identity.length);
    int result = import_certificate(identity.chain, pool, credential->certificate);
    for (unsigned i = 1; i < identity.length && result == 0; i++)
        result = import_certificate(&identity.chain[i], pool, sk_X509_value(credential->chain, (int)i - 1));
    if (result == 0)
        result = gnutls_privkey_init(&identity.key);
    if (result != 0)
        return result;
    pool_cleanup(pool, free_key, identity.key);
    result = gnutls_privkey_import_ext4(identity.key, credential->key, sign_data, sign_hash, NULL, release_key,
                                        describe_key, GNUTLS_PRIVKEY_IMPORT_AUTO_RELEASE);
    if (result == 0) {
        EVP_PKEY_up_ref(credential->key);
        *ARRAY_PUSH(pool, identities) = identity;
    }
    return result;
}

/* Under TLS 1.3 each curve goes with one hash. */
static bool suits(const struct quic_identity *identity, gnutls_sign_algorithm_t wanted)
{
    unsigned bits = 0;
    gnutls_pk_algorithm_t kind = (gnutls_pk_algorithm_t)gnutls_privkey_get_pk_algorithm(identity->key, &bits);
    return gnutls_sign_supports_pk_algorithm(wanted, kind) &&
           (kind != GNUTLS_PK_ECDSA ||
            gnutls_hash_get_len(gnutls_sign_get_hash_algorithm(wanted)) == MIN(bits, 512) / 8);
}

const struct quic_identity *quic_identity_choose(const quic_identity_array *identities, gnutls_session_t session)
{
    gnutls_sign_algorithm_t wanted;
    for (size_t i = 0; identities->count > 1 && gnutls_sign_algorithm_get_requested(session, i, &wanted) == 0; i++)
        ARRAY_FOR(identity, identities)
            if (suits(identity, wanted))
                return identity;
    return identities->items;
}

static void free_server(void *data)
{
    struct quic_server *server = data;
    if (server->priorities)
        gnutls_priority_deinit(server->priorities);
    if (server->credentials)
        gnutls_certificate_free_credentials(server->credentials);
}

/* GnuTLS only tells clients the authorities' names; OpenSSL does the verifying. */
static int advertise(struct quic_server *server, const struct tls_file *authorities)
{
    gnutls_datum_t pem = {(uint8_t *)authorities->bytes.ptr, (unsigned)authorities->bytes.len};
    int count = gnutls_certificate_set_x509_trust_mem(server->credentials, &pem, GNUTLS_X509_FMT_PEM);
    return MIN(count, 0);
}

static int build_server(struct quic_server *server, struct pool *pool, const struct tls_server *loaded,
                        const char *priorities)
{
    int result = gnutls_priority_init(&server->priorities, priorities, NULL);
    if (result == 0)
        result = gnutls_certificate_allocate_credentials(&server->credentials);
    if (result != 0)
        return result;
    gnutls_certificate_set_retrieve_function3(server->credentials, quic_handshake_identify);
    ARRAY_FOR(certificate, &loaded->certificates) {
        result = quic_identity_add(&server->identities, pool, certificate->credential);
        if (result != 0)
            return result;
        server->identities.items[server->identities.count - 1].staple = certificate->staple;
    }
    return loaded->trust->advertised ? advertise(server, loaded->trust->advertised) : 0;
}

const struct quic_server *quic_server_of(const struct cycle *cycle, const struct tls_server *server)
{
    uintptr_t key = (uintptr_t)server;
    return table_get(&quic_loaded(cycle)->servers, str_of((const char *)&key, sizeof(key)));
}

static void load_server(struct conf *cf, const struct scope *scope)
{
    const struct ssl_conf *conf = ssl_conf(scope);
    if (!conf->loaded || conf->rejects_handshake || quic_server_of(cf->cycle, conf->loaded))
        return;
    uintptr_t key = (uintptr_t)conf->loaded;
    struct quic_server *server = POOL_NEW(cf->pool, struct quic_server);
    pool_cleanup(cf->pool, free_server, server);
    table_put(&quic_loaded(cf->cycle)->servers, pool_str(cf->pool, str_of((const char *)&key, sizeof(key))), server);
    const char *priorities = quic_policy_of(cf, scope);
    int result = priorities ? build_server(server, cf->pool, conf->loaded, priorities) : 0;
    conf_point_at(cf, scope->node);
    if (result != 0)
        conf_error(cf, "cannot use this server's certificates and TLS settings for QUIC (%s)", gnutls_strerror(result));
}

void quic_credentials_load(struct conf *cf, const struct binding *binding)
{
    static pthread_once_t once = PTHREAD_ONCE_INIT;
    pthread_once(&once, start_gnutls);
    if (start_result != 0) {
        conf_error(cf, "gnutls_global_init() failed (%s)", gnutls_strerror(start_result));
        return;
    }
    ARRAY_FOR(server, &binding->servers)
        load_server(cf, *server);
}
