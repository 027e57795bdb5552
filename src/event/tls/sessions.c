/* Lets clients resume: stores and finds sessions in a cache and in memcached, and seals and opens tickets. */
#include "event/client_hello.h"
#include "event/tls/cache.h"
#include "event/tls/handshake.h"
#include "event/tls/revocation.h"
#include "event/tls/tickets.h"

#include <openssl/core_names.h>
#include <openssl/err.h>
#include <openssl/rand.h>
#include <pthread.h>

#define MAX_SESSION_SIZE 16384
#define MEMCACHED_PREFIX "nghttpx:tls-session-cache:"
#define MEMCACHED_KEY_SIZE (sizeof(MEMCACHED_PREFIX) + 2 * (size_t)SSL_MAX_SSL_SESSION_ID_LENGTH)
#define LENGTH_SIZE 2 /* of a list of PSK identities, and of each one */

enum ticket_result { TICKET_UNKNOWN, TICKET_GOOD, TICKET_RENEW };

static EVP_CIPHER *aes128, *aes256;

static const struct ssl_conf *storage_of(const struct handshake *handshake)
{
    return secure_session_storage(handshake->conf, handshake->binding);
}

static struct str memcached_key(struct text *key, struct str id)
{
    text_add(key, STR(MEMCACHED_PREFIX));
    text_hex(key, id);
    return text_str(key);
}

/* A client that was turned away must get the chance to come back with another certificate. */
static bool is_worth_storing(const struct handshake *handshake, SSL *ssl, SSL_SESSION *session)
{
    if (SSL_version(ssl) >= TLS1_3_VERSION && !(SSL_get_options(ssl) & SSL_OP_NO_TICKET))
        return false;
    return handshake->conf->verify != VERIFY_ON ||
           (SSL_SESSION_get0_peer(session) && SSL_get_verify_result(ssl) == X509_V_OK);
}

/* `Options AntiReplay` works by striking sessions from OpenSSL's own cache, that of a connection's first context. */
static bool stops_replays(const SSL *ssl)
{
    return SSL_version(ssl) >= TLS1_3_VERSION && SSL_get_max_early_data(ssl) &&
           !(SSL_get_options(ssl) & SSL_OP_NO_ANTI_REPLAY);
}

static int store_session(SSL *ssl, SSL_SESSION *session)
{
    const struct handshake *handshake = handshake_of(ssl);
    if (handshake && stops_replays(ssl)) {
        SSL_CTX_add_session(ssl_conf(handshake->binding->default_server)->loaded->ctx, session);
        return 0;
    }
    const struct ssl_conf *storage = handshake ? storage_of(handshake) : NULL;
    if (!storage || (!storage->sessions.cache && !storage->session_memcached) ||
        !is_worth_storing(handshake, ssl, session))
        return 0;
    uint8_t der[MAX_SESSION_SIZE];
    uint8_t *end = der;
    unsigned id_len;
    const uint8_t *id = SSL_SESSION_get_id(session, &id_len);
    int len = i2d_SSL_SESSION(session, NULL);
    if (!id_len || len <= 0 || len > MAX_SESSION_SIZE || i2d_SSL_SESSION(session, &end) != len)
        return 0;
    if (storage->sessions.cache)
        tls_cache_put(storage->sessions.cache, tls_bytes(id, id_len), tls_bytes(der, (size_t)len),
                      SSL_SESSION_get_timeout(session));
    if (storage->session_memcached) {
        char buffer[MEMCACHED_KEY_SIZE];
        memcached_set(storage->session_memcached, memcached_key(&TEXT_ON(buffer, NULL), tls_bytes(id, id_len)),
                      tls_bytes(der, (size_t)len), SSL_SESSION_get_timeout(session));
    }
    OPENSSL_cleanse(der, (size_t)len);
    return 0;
}

static SSL_SESSION *parse_session(struct str der)
{
    const uint8_t *bytes = (const uint8_t *)der.ptr;
    SSL_SESSION *session = der.len ? d2i_SSL_SESSION(NULL, &bytes, (long)der.len) : NULL;
    if (der.len && !session)
        ERR_clear_error();
    return session;
}

/* A session lacks the intermediates that the client sent. If `ssl_ocsp` needs them, the client must send them again. */
static bool take_up(struct handshake *handshake, SSL_SESSION *session)
{
    X509 *certificate = SSL_SESSION_get0_peer(session);
    if (handshake->conf->ocsp != REVOCATION_OFF && certificate &&
        !revocation_knows_chain(handshake->server, certificate))
        return false;
    handshake->session_ends = SSL_SESSION_get_time(session) + SSL_SESSION_get_timeout(session);
    return true;
}

static SSL_SESSION *find_session(SSL *ssl, const uint8_t *id, int id_len, int *shall_copy)
{
    struct handshake *handshake = handshake_of(ssl);
    struct tls_cache *cache = storage_of(handshake)->sessions.cache;
    SSL_SESSION *session = handshake->fetched;
    if (session) {
        SSL_SESSION_up_ref(session);
    } else if (cache) {
        uint8_t der[MAX_SESSION_SIZE];
        size_t len = tls_cache_get(cache, tls_bytes(id, (size_t)id_len), der, sizeof(der));
        session = parse_session(tls_bytes(der, len));
        OPENSSL_cleanse(der, len);
    }
    *shall_copy = 0;
    if (session && take_up(handshake, session))
        return session;
    SSL_SESSION_free(session);
    return NULL;
}

/* The identifier of the stored session that the client asks for, if it does. */
static struct str wanted_session(SSL *ssl)
{
    uint64_t options = SSL_get_options(ssl);
    if (!(options & SSL_OP_NO_TLSv1_3) && hello_extension(ssl, TLSEXT_TYPE_key_share).len) {
        struct str identities = str_drop(hello_extension(ssl, TLSEXT_TYPE_psk), LENGTH_SIZE);
        bool is_identifier = tls_number(str_take(identities, LENGTH_SIZE)) == SSL_MAX_SSL_SESSION_ID_LENGTH;
        return is_identifier ? str_take(str_drop(identities, LENGTH_SIZE), SSL_MAX_SSL_SESSION_ID_LENGTH) : STR_NULL;
    }
    if (!(options & SSL_OP_NO_TICKET) && hello_extension(ssl, TLSEXT_TYPE_session_ticket).len)
        return STR_NULL;

    const uint8_t *id = NULL;
    size_t len = SSL_client_hello_get0_session_id(ssl, &id);
    return tls_bytes(id, len);
}

static void on_fetched(struct memcached_get *get, enum memcached_result result, struct str value)
{
    struct handshake *handshake = CONTAINER_OF(get, struct handshake, session_get);
    if (result == MEMCACHED_FOUND)
        handshake->fetched = parse_session(value);
    handshake_resume(handshake);
}

bool sessions_fetch(struct handshake *handshake)
{
    const struct ssl_conf *storage = storage_of(handshake);
    if (!storage->session_memcached || handshake->has_asked_memcached)
        return false;
    handshake->has_asked_memcached = true;
    struct str id = wanted_session(handshake->owner->link.ssl);
    if (!id.len || (storage->sessions.cache && tls_cache_get(storage->sessions.cache, id, NULL, SIZE_MAX)))
        return false;
    char buffer[MEMCACHED_KEY_SIZE];
    return memcached_get(storage->session_memcached, memcached_key(&TEXT_ON(buffer, NULL), id), &handshake->session_get,
                         on_fetched);
}

static bool use_ticket_key(const struct ticket_key *key, const uint8_t *iv, EVP_CIPHER_CTX *cipher, EVP_MAC_CTX *mac,
                           bool seals)
{
    const OSSL_PARAM parameters[] = {
        OSSL_PARAM_construct_utf8_string(OSSL_MAC_PARAM_DIGEST, "SHA256", 0),
        OSSL_PARAM_construct_octet_string(OSSL_MAC_PARAM_KEY, (uint8_t *)key->hmac, key->size),
        OSSL_PARAM_construct_end(),
    };
    return EVP_CipherInit_ex(cipher, key->size == sizeof(key->aes) ? aes256 : aes128, NULL, key->aes, iv, seals) &&
           EVP_MAC_CTX_set_params(mac, parameters);
}

static int choose_ticket_key(SSL *ssl, uint8_t name[TICKET_NAME_SIZE], uint8_t iv[EVP_MAX_IV_LENGTH],
                             EVP_CIPHER_CTX *cipher, EVP_MAC_CTX *mac, int seals)
{
    const struct handshake *handshake = handshake_of(ssl);
    const struct ssl_conf *conf = secure_ticket_settings(handshake->conf, handshake->binding);
    const struct cycle *cycle = handshake->owner->link.cycle;
    struct ticket_key key;
    bool is_current = true;
    if (seals) {
        key = ticket_key_current(cycle, conf);
        memcpy(name, key.name, TICKET_NAME_SIZE);
        if (RAND_bytes(iv, EVP_MAX_IV_LENGTH) != 1)
            return -1;
    } else if (!ticket_key_find(cycle, conf, name, &key, &is_current)) {
        return TICKET_UNKNOWN;
    }
    bool ok = use_ticket_key(&key, iv, cipher, mac, seals);
    OPENSSL_cleanse(&key, sizeof(key));
    if (!ok)
        return -1;
    /* A TLS 1.3 client uses a ticket once. */
    return !seals && (!is_current || SSL_version(ssl) >= TLS1_3_VERSION) ? TICKET_RENEW : TICKET_GOOD;
}

static SSL_TICKET_RETURN on_ticket_opened(SSL *ssl, SSL_SESSION *session, const uint8_t *name, size_t name_len,
                                          SSL_TICKET_STATUS status, void *unused)
{
    (void)name, (void)name_len, (void)unused;
    if ((status != SSL_TICKET_SUCCESS && status != SSL_TICKET_SUCCESS_RENEW) || !take_up(handshake_of(ssl), session))
        return SSL_TICKET_RETURN_IGNORE_RENEW;
    return status == SSL_TICKET_SUCCESS ? SSL_TICKET_RETURN_USE : SSL_TICKET_RETURN_USE_RENEW;
}

/* A renewed ticket ends when the first one did, so that a certificate is checked again in the end. */
static int before_ticket(SSL *ssl, void *unused)
{
    const struct handshake *handshake = handshake_of(ssl);
    SSL_SESSION *session = SSL_get_session(ssl);
    (void)unused;
    if (!SSL_session_reused(ssl) || !handshake->session_ends)
        return 1;
    time_t left = handshake->session_ends - SSL_SESSION_get_time(session);
    SSL_SESSION_set_timeout(session, MAX(1, left));
    /* Even the shortest ticket would be good for the next one. Without a context, no server takes it. */
    if (left <= 0)
        SSL_SESSION_set1_id_context(session, (const uint8_t *)"", 0);
    return 1;
}

static void fetch_ciphers(void)
{
    aes128 = EVP_CIPHER_fetch(NULL, "AES-128-CBC", NULL);
    aes256 = EVP_CIPHER_fetch(NULL, "AES-256-CBC", NULL);
}

void sessions_prepare(SSL_CTX *ctx, const struct ssl_conf *conf)
{
    static pthread_once_t once = PTHREAD_ONCE_INIT;
    pthread_once(&once, fetch_ciphers);
    long mode = SSL_SESS_CACHE_SERVER | SSL_SESS_CACHE_NO_INTERNAL_STORE | SSL_SESS_CACHE_NO_AUTO_CLEAR;
    SSL_CTX_set_session_cache_mode(ctx, conf->sessions.is_prohibited ? SSL_SESS_CACHE_OFF : mode);
    SSL_CTX_sess_set_new_cb(ctx, store_session);
    SSL_CTX_sess_set_get_cb(ctx, find_session);
    SSL_CTX_set_tlsext_ticket_key_evp_cb(ctx, choose_ticket_key);
    SSL_CTX_set_session_ticket_cb(ctx, before_ticket, on_ticket_opened, NULL);
}
