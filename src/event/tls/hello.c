/* Answers a client's hello: chooses the server by SNI, and then the protocol, certificate, staple and SCTs. */
#include "event/client_hello.h"
#include "event/tls/dynamic.h"
#include "event/tls/handshake.h"
#include "event/tls/staple.h"

#define SNI_HEADER 5 /* the list's length, the name's type, the name's length */
#define STAPLE_POLL_MS 20

struct str hello_extension(SSL *ssl, unsigned type)
{
    const uint8_t *data;
    size_t len;
    return SSL_client_hello_get0_ext(ssl, type, &data, &len) ? tls_bytes(data, len) : STR_NULL;
}

/* A connection takes these from its context once, when it is made. */
static void switch_context(SSL *ssl, SSL_CTX *ctx)
{
    SSL_set_SSL_CTX(ssl, ctx);
    SSL_clear_options(ssl, SSL_get_options(ssl));
    SSL_set_options(ssl, SSL_CTX_get_options(ctx));
    SSL_set_min_proto_version(ssl, SSL_CTX_get_min_proto_version(ctx));
    SSL_set_max_proto_version(ssl, SSL_CTX_get_max_proto_version(ctx));
    SSL_set_verify(ssl, SSL_CTX_get_verify_mode(ctx), SSL_CTX_get_verify_callback(ctx));
    SSL_set_verify_depth(ssl, SSL_CTX_get_verify_depth(ctx));
    SSL_set_num_tickets(ssl, SSL_CTX_get_num_tickets(ctx));
    SSL_set_max_early_data(ssl, SSL_CTX_get_max_early_data(ctx));
    SSL_set_recv_max_early_data(ssl, SSL_CTX_get_recv_max_early_data(ctx));
}

static unsigned find_psk(SSL *ssl, const char *identity, uint8_t *secret, unsigned secret_size)
{
    ARRAY_FOR(psk, &handshake_of(ssl)->conf->common.psks) {
        if (str_is(psk->identity, identity) && psk->secret.len <= secret_size) {
            memcpy(secret, psk->secret.ptr, psk->secret.len);
            return (unsigned)psk->secret.len;
        }
    }
    return 0;
}

static void choose_server(struct handshake *handshake)
{
    struct secure_client *secure = &handshake->owner->secure;
    struct tls_link *link = &handshake->owner->link;

    /* OpenSSL checks the extension's form afterwards. */
    secure_set_server_name(secure, str_drop(hello_extension(link->ssl, TLSEXT_TYPE_server_name), SNI_HEADER));
    handshake->named = secure_named_server(secure, handshake->binding, NULL);
    handshake->server = secure_handshake_server(handshake->named, handshake->binding);

    const struct ssl_conf *conf = handshake->conf = ssl_conf(handshake->server);
    if (conf->loaded->ctx != SSL_get_SSL_CTX(link->ssl))
        switch_context(link->ssl, conf->loaded->ctx);
    if (conf->loaded->groups)
        SSL_set1_groups_list(link->ssl, conf->loaded->groups);
    if (conf->common.psks.count)
        SSL_set_psk_server_callback(link->ssl, find_psk);
    struct tls_digest context = secure_session_context(secure, handshake->server);
    SSL_set_session_id_context(link->ssl, context.bytes, sizeof(context.bytes));
    secure->terms = conf->loaded->terms;
    link->settings = &conf->common;
    link->warmup = conf->common.warmup;
    link->record_size = (uint16_t)MIN(conf->buffer_size, TLS_MAX_RECORD);
}

static void on_staple_timer(struct timer *timer)
{
    handshake_resume(CONTAINER_OF(timer, struct handshake, staple_timer));
}

static bool awaits_first_staple(struct handshake *handshake)
{
    if (!handshake->conf->stapling.at_startup)
        return false;
    ARRAY_FOR(certificate, &handshake->conf->loaded->certificates) {
        if (certificate->staple && !staple_was_tried(certificate->staple)) {
            handshake->staple_timer.fire = on_staple_timer;
            timer_set(&handshake->staple_timer, STAPLE_POLL_MS);
            return true;
        }
    }
    return false;
}

/* It runs again after a wait and after a HelloRetryRequest, and the first name stands. */
static int on_hello(SSL *ssl, int *alert, void *unused)
{
    struct handshake *handshake = handshake_of(ssl);
    (void)unused;
    if (!handshake || handshake->owner->link.established) {
        *alert = SSL_AD_NO_RENEGOTIATION;
        return SSL_CLIENT_HELLO_ERROR;
    }
    if (!handshake->named)
        choose_server(handshake);
    if (handshake->conf->rejects_handshake) {
        HANDSHAKE_LOG(handshake, LEVEL_INFO, "handshake rejected");
        handshake->is_refused = true;
        *alert = SSL_AD_UNRECOGNIZED_NAME;
        return SSL_CLIENT_HELLO_ERROR;
    }
    handshake->is_waiting = awaits_first_staple(handshake) || sessions_fetch(handshake);
    return handshake->is_waiting ? SSL_CLIENT_HELLO_RETRY : SSL_CLIENT_HELLO_SUCCESS;
}

/* OpenSSL then binds the session, and so its early data, to the name. */
static int acknowledge_name(SSL *ssl, int *alert, void *unused)
{
    (void)ssl, (void)alert, (void)unused;
    return SSL_TLSEXT_ERR_OK;
}

static struct str find_protocol(struct str list, struct str wanted)
{
    while (list.len) {
        struct str name = tls_next_protocol(&list);
        if (str_eq(name, wanted))
            return name;
    }
    return STR_NULL;
}

/* `ssl_alpn` narrows and orders what the service can speak. */
static int choose_protocol(SSL *ssl, const uint8_t **out, uint8_t *out_len, const uint8_t *in, unsigned in_len,
                           void *unused)
{
    const struct handshake *handshake = handshake_of(ssl);
    struct str spoken = handshake->offer ? handshake->offer(handshake->named, handshake->binding) : STR_NULL;
    struct str preferred = ssl_conf(handshake->named)->alpn.len ? ssl_conf(handshake->named)->alpn : spoken;
    (void)unused;
    if (!preferred.len)
        return SSL_TLSEXT_ERR_NOACK;
    while (preferred.len) {
        struct str name = find_protocol(tls_bytes(in, in_len), tls_next_protocol(&preferred));
        if (name.len && (!spoken.len || find_protocol(spoken, name).len)) {
            *out = (const uint8_t *)name.ptr;
            *out_len = (uint8_t)name.len;
            return SSL_TLSEXT_ERR_OK;
        }
    }
    return SSL_TLSEXT_ERR_ALERT_FATAL;
}

static bool use_variable_credential(SSL *ssl, struct context *ctx, const struct tls_common *settings, size_t index)
{
    struct tls_credential credential;
    if (!tls_credential_eval(&credential, ctx, settings, index))
        return false;
    if (!credential.certificate) {
        log_error(&ctx->log, LEVEL_ERROR, 0, "cannot load certificate: the value of \"%s\" is empty",
                  settings->certificates.items[index].text.ptr);
        return false;
    }
    if (SSL_use_cert_and_key(ssl, credential.certificate, credential.key, credential.chain, 1))
        return true;
    log_error(&ctx->log, LEVEL_ERROR, 0, "SSL_use_certificate(\"%s\") failed (%s)",
              credential.certificate_input.name.ptr, tls_take_error().text);
    return false;
}

static int choose_certificates(SSL *ssl, void *unused)
{
    struct handshake *handshake = handshake_of(ssl);
    const struct tls_common *settings = &handshake->conf->common;
    struct context *ctx =
        handshake->binding->service->open_context(handshake->owner->link.cycle, handshake->named, handshake->client);
    (void)unused;
    ctx->log.action = "SSL handshaking";
    secure_named_server(&handshake->owner->secure, handshake->binding, ctx);
    for (size_t i = 0; i < settings->certificates.count && !handshake->is_refused; i++)
        handshake->is_refused = !use_variable_credential(ssl, ctx, settings, i);
    context_close(ctx);
    return !handshake->is_refused;
}

/* The handshake goes on whatever is wrong, so that the client can be told in HTTP. */
static int note_verdict(int is_good, X509_STORE_CTX *check)
{
    struct handshake *handshake = handshake_of(X509_STORE_CTX_get_ex_data(check, SSL_get_ex_data_X509_STORE_CTX_idx()));
    if (!is_good)
        secure_note_complaint(check, handshake->conf, &handshake->verdict);
    return 1;
}

static int add_staple(SSL *ssl, void *unused)
{
    const struct handshake *handshake = handshake_of(ssl);
    const struct tls_certificate *chosen = tls_server_certificate(handshake->conf->loaded, SSL_get_certificate(ssl));
    size_t len = 0;
    uint8_t *response = chosen && chosen->staple ? staple_take(chosen->staple, handshake->server, &len) : NULL;
    (void)unused;
    if (!response)
        return SSL_TLSEXT_ERR_NOACK;
    SSL_set_tlsext_status_ocsp_resp(ssl, response, (long)len);
    return SSL_TLSEXT_ERR_OK;
}

static int add_scts(SSL *ssl, unsigned type, unsigned message, const uint8_t **out, size_t *out_len, X509 *certificate,
                    size_t place_in_chain, int *alert, void *unused)
{
    const struct tls_certificate *chosen =
        tls_server_certificate(handshake_of(ssl)->conf->loaded, SSL_get_certificate(ssl));
    (void)type, (void)message, (void)certificate, (void)alert, (void)unused;
    if (!chosen || !chosen->scts.len || place_in_chain > 0)
        return 0;
    *out = (const uint8_t *)chosen->scts.ptr;
    *out_len = chosen->scts.len;
    return 1;
}

void hello_prepare(SSL_CTX *ctx, const struct ssl_conf *conf, bool any_server_has_scts)
{
    SSL_CTX_set_client_hello_cb(ctx, on_hello, NULL);
    SSL_CTX_set_tlsext_servername_callback(ctx, acknowledge_name);
    SSL_CTX_set_alpn_select_cb(ctx, choose_protocol, NULL);
    SSL_CTX_set_tlsext_status_cb(ctx, add_staple);
    if (tls_has_variable_credentials(&conf->common))
        SSL_CTX_set_cert_cb(ctx, choose_certificates, NULL);
    if (conf->verify != VERIFY_OFF)
        SSL_CTX_set_verify(ctx, SSL_VERIFY_PEER, note_verdict);
    /* In every context: OpenSSL sorts a hello's extensions by those of the first one, before SNI is known. */
    if (any_server_has_scts)
        SSL_CTX_add_custom_ext(ctx, TLSEXT_TYPE_signed_certificate_timestamp,
                               SSL_EXT_CLIENT_HELLO | SSL_EXT_TLS1_2_SERVER_HELLO | SSL_EXT_TLS1_3_CERTIFICATE |
                                   SSL_EXT_IGNORE_ON_RESUMPTION,
                               add_scts, NULL, NULL, NULL, NULL);
}
