/* The handshake with a backend: its name, its certificate, and the sessions that each loop keeps. */
#include "event/tls/link.h"
#include "event/tls/lru.h"
#include "event/tls/plan.h"

#include <openssl/err.h>
#include <openssl/x509v3.h>

#define MAX_SESSIONS 1024

struct backend_link {
    struct tls_link link;
    struct fingerprint session_key;
    const char *prefix;
    bool reuses_sessions, verifies, sends_name;
    char name[];
};

struct kept_session {
    struct lru_entry entry;
    SSL_SESSION *session;
};

static void empty_entry(struct lru_entry *entry)
{
    SSL_SESSION_free(CONTAINER_OF(entry, struct kept_session, entry)->session);
}

static _Thread_local struct lru sessions = {.empty = empty_entry};

static struct backend_link *backend_of(struct conn_layer *layer)
{
    return CONTAINER_OF(layer, struct backend_link, link.layer);
}

static struct str session_key(const struct backend_link *backend)
{
    return str_of((const char *)&backend->session_key, sizeof(backend->session_key));
}

static int keep_session(SSL *ssl, SSL_SESSION *session)
{
    const struct backend_link *backend = backend_of(&tls_link_of(ssl)->layer);
    if (!backend->reuses_sessions)
        return 0;
    struct kept_session *kept = lru_entry_create(sizeof(*kept), session_key(backend),
                                                 clock_now() + (uint64_t)SSL_SESSION_get_timeout(session) * 1000);
    kept->session = session;
    lru_add(&sessions, &kept->entry, MAX_SESSIONS);
    return 1;
}

static void offer_session(struct backend_link *backend, const struct tls_plan *plan, const struct addr *peer)
{
    struct {
        struct fingerprint plan, name, address;
        uint64_t port;
    } key = {tls_plan_identity(plan), hash_fingerprint(plan->name), hash_fingerprint(addr_bytes(peer)),
             addr_port(peer)};
    backend->session_key = hash_fingerprint(str_of((const char *)&key, sizeof(key)));
    struct lru_entry *entry = lru_find(&sessions, session_key(backend));
    if (!entry)
        return;
    /* A copy, since OpenSSL marks a TLS 1.3 session as spent. */
    SSL_SESSION *session = SSL_SESSION_dup(CONTAINER_OF(entry, struct kept_session, entry)->session);
    SSL_set_session(backend->link.ssl, session);
    SSL_SESSION_free(session);
}

static int check_certificate(int is_good, X509_STORE_CTX *check)
{
    if (!is_good || X509_STORE_CTX_get_error_depth(check) > 0)
        return is_good;
    const SSL *ssl = X509_STORE_CTX_get_ex_data(check, SSL_get_ex_data_X509_STORE_CTX_idx());
    const char *name = backend_of(&tls_link_of(ssl)->layer)->name;
    X509 *certificate = X509_STORE_CTX_get0_cert(check);
    /* OpenSSL would take a leading dot as "any name under". */
    if (*name && *name != '.' &&
        (X509_check_host(certificate, name, 0, 0, NULL) == 1 || X509_check_ip_asc(certificate, name, 0) == 1))
        return 1;
    X509_STORE_CTX_set_error(check, X509_V_ERR_HOSTNAME_MISMATCH);
    return 0;
}

static unsigned give_psk(SSL *ssl, const char *hint, char *identity, unsigned identity_size, uint8_t *secret,
                         unsigned secret_size)
{
    const struct tls_common *settings = tls_link_of(ssl)->settings;
    const struct tls_psk *psk = settings ? settings->psks.items : NULL;
    (void)hint;
    if (!psk || psk->identity.len >= identity_size || psk->secret.len > secret_size)
        return 0;
    memcpy(identity, psk->identity.ptr, psk->identity.len + 1);
    memcpy(secret, psk->secret.ptr, psk->secret.len);
    return (unsigned)psk->secret.len;
}

void tls_connect_prepare(SSL_CTX *ctx, const struct proxy_ssl_conf *conf)
{
    SSL_CTX_set_session_cache_mode(ctx, SSL_SESS_CACHE_CLIENT | SSL_SESS_CACHE_NO_INTERNAL);
    SSL_CTX_sess_set_new_cb(ctx, keep_session);
    if (conf->verify)
        SSL_CTX_set_verify(ctx, SSL_VERIFY_PEER, check_certificate);
    if (conf->common.psks.count)
        SSL_CTX_set_psk_client_callback(ctx, give_psk);
}

static const char *with_hint(const struct backend_link *backend, struct text *reason)
{
    if (!backend->sends_name)
        text_printf(reason, "; no server name was sent, and the backend may need \"%sssl_server_name on\"",
                    backend->prefix);
    return text_str(reason).ptr;
}

static void fail_handshake(struct backend_link *backend, const char *reason)
{
    struct tls_link *link = &backend->link;
    long verdict = backend->verifies ? SSL_get_verify_result(link->ssl) : X509_V_OK;
    char buffer[512];
    struct text text = TEXT_ON(buffer, NULL);
    if (verdict == X509_V_ERR_HOSTNAME_MISMATCH)
        text_printf(&text, "upstream SSL certificate does not match \"%s\"", backend->name);
    else if (verdict != X509_V_OK)
        text_printf(&text, "upstream SSL certificate verify error: (%ld:%s)", verdict,
                    X509_verify_cert_error_string(verdict));
    else
        text_add(&text, str_c(reason));

    lru_remove(&sessions, session_key(backend));
    tls_link_fail(link, "%s", with_hint(backend, &text));
}

/* A cipher without authentication would otherwise get around verification. */
static bool is_anonymous(const struct backend_link *backend)
{
    const SSL *ssl = backend->link.ssl;
    return backend->verifies && SSL_CIPHER_get_auth_nid(SSL_get_current_cipher(ssl)) == NID_auth_null;
}

static void shake(struct backend_link *backend)
{
    struct tls_link *link = &backend->link;
    int result = tls_link_shake(link);
    if (result < 0) {
        char reason[320];
        (void)snprintf(reason, sizeof(reason), "SSL_do_handshake() failed (%s)", tls_take_error().text);
        fail_handshake(backend, reason);
    } else if (result > 0 && is_anonymous(backend)) {
        fail_handshake(backend, "upstream sent no SSL certificate");
    } else if (result > 0) {
        tls_link_explain(link, NULL);
        tls_link_forget_cycle(link);
        conn_ready(link->conn);
    }
}

/* The layer does not hear of a close or a reset, so it explains one in advance. */
static void start(struct conn *conn)
{
    struct backend_link *backend = backend_of(conn->layer);
    char buffer[192];
    struct text reason = TEXT_ON(buffer, NULL);
    text_add(&reason, STR("peer closed connection in SSL handshake"));
    tls_link_explain(&backend->link, with_hint(backend, &reason));
    shake(backend);
}

static void decode(struct conn *conn, struct str wire)
{
    struct backend_link *backend = backend_of(conn->layer);
    struct tls_link *link = &backend->link;
    link->input = wire;
    if (!link->established && !link->input_ended)
        shake(backend);
    if (link->established)
        tls_link_read(link);
    link->input = STR_NULL;
}

static void release(struct conn *conn)
{
    struct backend_link *backend = backend_of(conn->layer);
    tls_link_forget_cycle(&backend->link);
    tls_link_free(&backend->link);
    free(backend);
}

static const struct conn_layer_ops backend_ops = {
    .start = start, .decode = decode, .encode = tls_link_encode, .finish = tls_link_finish, .release = release};

void tls_connect(struct conn *conn, const struct tls_plan *plan, const struct addr *peer)
{
    const struct proxy_ssl_conf *conf = plan->conf;
    const struct tls_credential *credential = &plan->credential;
    struct backend_link *backend = memory_zeroed(sizeof(*backend) + plan->name.len + 1);
    memcpy(backend->name, plan->name.ptr, plan->name.len);
    backend->prefix = plan->prefix;
    backend->reuses_sessions = conf->reuses_sessions;
    backend->verifies = conf->verify;
    backend->sends_name = plan->sends_name;
    backend->link.layer.ops = &backend_ops;
    tls_link_open(&backend->link, conn, conf->loaded->ctx, plan->cycle, &conf->common);

    SSL *ssl = backend->link.ssl;
    SSL_set_connect_state(ssl);
    if (plan->sends_name)
        SSL_set_tlsext_host_name(ssl, backend->name);
    if (plan->alpn.len)
        SSL_set_alpn_protos(ssl, (const uint8_t *)plan->alpn.ptr, (unsigned)plan->alpn.len);
    if (credential->certificate &&
        !SSL_use_cert_and_key(ssl, credential->certificate, credential->key, credential->chain, 1))
        log_error(NULL, LEVEL_ERROR, 0, "SSL_use_certificate(\"%s\") failed (%s)",
                  credential->certificate_input.name.ptr, tls_take_error().text);
    if (conf->reuses_sessions)
        offer_session(backend, plan, peer);
    conn_add_layer(conn, &backend->link.layer);
}

void tls_connect_loop_end(void)
{
    lru_clear(&sessions);
}
