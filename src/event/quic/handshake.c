/* Drives GnuTLS through a handshake. The session is made only once the hello has chosen the server. */
#include "event/quic/handshake.h"

#include "event/quic/credentials.h"
#include "event/quic/peer.h"
#include "event/quic/policy.h"
#include "event/quic/resumption.h"
#include "event/tls/context.h"
#include "event/tls/dynamic.h"
#include "event/tls/revocation.h"
#include "event/tls/staple.h"

#include <ngtcp2/ngtcp2_crypto_gnutls.h>
#include <openssl/err.h>

enum { LONGEST_HELLO = 16 << 10, LONGEST_FLIGHT = 100 << 10 };
enum { MOST_PROTOCOLS = 4, LONGEST_TICKET_LIFE = 7 * 24 * 3600 };

struct quic_handshake {
    ngtcp2_crypto_conn_ref reference; /* the session's pointer leads here */
    struct quic_conn *conn;
    struct pool *pool;
    struct cycle *cycle;
    const struct binding *binding;
    struct text hello;

    /* From the hello on. */
    const struct scope *named;  /* the server that SNI selects */
    const struct scope *server; /* the one whose settings apply */
    const struct ssl_conf *conf;
    struct quic_peer *peer;
    struct str offer;
    gnutls_session_t session;
    struct quic_resumption resumption;
    bool issues_tickets, is_complete;
    bool client_has_signed; /* it has sent CertificateVerify; a bad one fails the handshake */
    struct revocation_check *revocation;
};

#define HANDSHAKE_LOG(handshake, level, ...)                                                                           \
    client_log((handshake)->conn->client, level, 0, "SSL handshaking", __VA_ARGS__)

static struct quic_handshake *handshake_of(gnutls_session_t session)
{
    return CONTAINER_OF(gnutls_session_get_ptr(session), struct quic_handshake, reference);
}

static ngtcp2_conn *library_of(ngtcp2_crypto_conn_ref *reference)
{
    return CONTAINER_OF(reference, struct quic_handshake, reference)->conn->lib;
}

struct quic_handshake *quic_handshake_create(struct quic_conn *conn, const struct binding *binding)
{
    struct pool *pool = pool_create();
    struct quic_handshake *handshake = POOL_NEW(pool, struct quic_handshake);
    *handshake = (struct quic_handshake){{library_of}, conn, pool, cycle_hold(cycle_current), binding, TEXT_IN(pool)};
    return handshake;
}

void quic_handshake_end(struct quic_conn *conn)
{
    struct quic_handshake *handshake = conn->handshake;
    if (!handshake)
        return;
    struct cycle *cycle = handshake->cycle;
    conn->handshake = NULL;
    if (conn->client && !handshake->is_complete)
        secure_count(handshake->named ? handshake->named : handshake->binding->default_server,
                     conn->has_timed_out ? HANDSHAKE_TIMED_OUT : HANDSHAKE_FAILED);
    revocation_cancel(handshake->revocation);
    if (handshake->session) {
        ngtcp2_conn_set_tls_native_handle(conn->lib, NULL);
        gnutls_deinit(handshake->session);
    }
    explicit_bzero(&handshake->resumption, sizeof(handshake->resumption));
    pool_destroy(handshake->pool);
    cycle_release(cycle);
}

static bool add_variable_identity(quic_identity_array *identities, struct quic_handshake *handshake,
                                  struct context *ctx, size_t index)
{
    struct tls_credential credential;
    if (!tls_credential_eval(&credential, ctx, &handshake->conf->common, index))
        return false;
    int result = credential.certificate ? quic_identity_add(identities, handshake->pool, &credential)
                                        : GNUTLS_E_NO_CERTIFICATE_FOUND;
    if (result != 0)
        log_error(&ctx->log, LEVEL_ERROR, 0, "cannot load certificate \"%s\" (%s)",
                  handshake->conf->common.certificates.items[index].text.ptr, gnutls_strerror(result));
    return result == 0;
}

/* Empty after logging a failure. */
static quic_identity_array variable_identities(struct quic_handshake *handshake)
{
    quic_identity_array identities = {0};
    struct context *ctx =
        handshake->binding->service->open_context(handshake->cycle, handshake->named, handshake->conn->client);
    bool is_good = true;
    ctx->log.action = "SSL handshaking";
    secure_named_server(&handshake->peer->secure, handshake->binding, ctx);
    for (size_t i = 0; i < handshake->conf->common.certificates.count && is_good; i++)
        is_good = add_variable_identity(&identities, handshake, ctx, i);
    context_close(ctx);
    return is_good ? identities : (quic_identity_array){0};
}

static gnutls_ocsp_data_st *take_staple(struct quic_handshake *handshake, struct staple *staple)
{
    size_t len = 0;
    uint8_t *response = staple ? staple_take(staple, handshake->server, &len) : NULL;
    if (!response)
        return NULL;
    gnutls_ocsp_data_st *copy = POOL_NEW(handshake->pool, gnutls_ocsp_data_st);
    copy->response = (gnutls_datum_t){memcpy(pool_raw(handshake->pool, len), response, len), (unsigned)len};
    OPENSSL_free(response);
    return copy;
}

int quic_handshake_identify(gnutls_session_t session, const struct gnutls_cert_retr_st *request,
                            gnutls_pcert_st **chain, unsigned *length, gnutls_ocsp_data_st **staples,
                            unsigned *staple_count, gnutls_privkey_t *key, unsigned *flags)
{
    struct quic_handshake *handshake = handshake_of(session);
    const struct tls_server *loaded = handshake->conf->loaded;
    quic_identity_array identities = loaded->has_variable_credentials
                                         ? variable_identities(handshake)
                                         : quic_server_of(handshake->cycle, loaded)->identities;
    if (!identities.count)
        return -1;
    const struct quic_identity *chosen = quic_identity_choose(&identities, session);
    *chain = chosen->chain;
    *length = chosen->length;
    *key = chosen->key;
    *staples = take_staple(handshake, chosen->staple);
    *staple_count = *staples != NULL;
    *flags = 0;
    return 0;
}

static int log_secret(gnutls_session_t session, const char *label, const gnutls_datum_t *secret)
{
    const struct tls_common *settings = &handshake_of(session)->conf->common;
    if (!settings->key_log)
        return 0;
    char buffer[256];
    struct text line = TEXT_ON(buffer, NULL);
    gnutls_datum_t client_random, server_random;
    gnutls_session_get_random(session, &client_random, &server_random);
    text_printf(&line, "%s ", label);
    text_hex(&line, tls_bytes(client_random.data, client_random.size));
    text_char(&line, ' ');
    text_hex(&line, tls_bytes(secret->data, secret->size));
    tls_log_key(settings, text_str(&line));
    return 0;
}

static int on_message(gnutls_session_t session, unsigned type, unsigned when, unsigned is_incoming,
                      const gnutls_datum_t *body)
{
    struct quic_handshake *handshake = handshake_of(session);
    if (type == GNUTLS_HANDSHAKE_CERTIFICATE_VERIFY && is_incoming)
        handshake->client_has_signed = true;
    else if (type == GNUTLS_HANDSHAKE_NEW_SESSION_TICKET && !is_incoming)
        quic_resumption_note_ticket(&handshake->resumption, tls_issued_ticket(tls_bytes(body->data, body->size)));
    return 0;
}

static int offer_protocols(const struct quic_handshake *handshake)
{
    gnutls_datum_t names[MOST_PROTOCOLS];
    unsigned count = 0;
    for (struct str rest = handshake->offer; rest.len && count < COUNT_OF(names); count++) {
        names[count] = (gnutls_datum_t){(uint8_t *)rest.ptr + 1, (uint8_t)rest.ptr[0]};
        rest = str_drop(rest, 1 + names[count].size);
    }
    return gnutls_alpn_set_protocols(handshake->session, names, count,
                                     GNUTLS_ALPN_MANDATORY | GNUTLS_ALPN_SERVER_PRECEDENCE);
}

static int allow_resumption(struct quic_handshake *handshake)
{
    struct quic_resumption *resumption = &handshake->resumption;
    gnutls_db_set_cache_expiration(handshake->session, (int)MIN(resumption->timeout, LONGEST_TICKET_LIFE));
    return gnutls_session_ticket_enable_server(handshake->session,
                                               &(gnutls_datum_t){resumption->key, sizeof(resumption->key)});
}

static bool open_session(struct quic_handshake *handshake, struct str ticket)
{
    const struct quic_server *server = quic_server_of(handshake->cycle, handshake->conf->loaded);
    bool takes_early_data = quic_takes_early_data(handshake->conf, &handshake->conn->early_limit);
    unsigned flags = GNUTLS_SERVER | GNUTLS_NO_AUTO_SEND_TICKET | GNUTLS_NO_END_OF_EARLY_DATA;
    if (gnutls_init(&handshake->session, flags | (takes_early_data ? GNUTLS_ENABLE_EARLY_DATA : 0)) != 0) {
        handshake->session = NULL;
        return false;
    }
    gnutls_session_t session = handshake->session;
    gnutls_session_set_ptr(session, &handshake->reference);
    gnutls_session_set_keylog_function(session, log_secret);
    gnutls_handshake_set_timeout(session, 0);
    gnutls_handshake_set_hook_function(session, GNUTLS_HANDSHAKE_ANY, GNUTLS_HOOK_PRE, on_message);

    ngtcp2_conn_set_tls_native_handle(handshake->conn->lib, session);
    if (takes_early_data)
        quic_allow_early_data(session);
    if (handshake->conf->verify != VERIFY_OFF)
        gnutls_certificate_server_set_request(session, GNUTLS_CERT_REQUEST);
    handshake->issues_tickets = quic_resumption_start(&handshake->resumption, handshake->cycle, handshake->binding,
                                                      handshake->server, &handshake->peer->secure, ticket);
    return gnutls_priority_set(session, server->priorities) == 0 &&
           gnutls_credentials_set(session, GNUTLS_CRD_CERTIFICATE, server->credentials) == 0 &&
           ngtcp2_crypto_gnutls_configure_server_session(session) == 0 && offer_protocols(handshake) == 0 &&
           (!handshake->issues_tickets || allow_resumption(handshake) == 0);
}

static int refuse(struct quic_conn *conn, gnutls_alert_description_t alert, const char *why)
{
    client_log(conn->client, LEVEL_INFO, 0, "SSL handshaking", "%s", why);
    ngtcp2_conn_set_tls_alert(conn->lib, (uint8_t)alert);
    return NGTCP2_ERR_CRYPTO;
}

static int answer_hello(struct quic_handshake *handshake, struct str message)
{
    struct quic_conn *conn = handshake->conn;
    struct hello_offer hello;
    if (!hello_read_offer(&hello, message))
        return refuse(conn, GNUTLS_A_DECODE_ERROR, "client sent a malformed hello");
    handshake->peer = quic_peer_create(conn->client, &hello);
    handshake->named = tls_client_server(conn->client, handshake->binding);
    handshake->server = secure_handshake_server(handshake->named, handshake->binding);
    handshake->conf = ssl_conf(handshake->server);
    handshake->peer->secure.terms = handshake->conf->loaded->terms;
    handshake->offer = conn->protocol->offer(handshake->named, handshake->binding);
    if (handshake->conf->rejects_handshake)
        return refuse(conn, GNUTLS_A_UNRECOGNIZED_NAME, "handshake rejected");
    if (!handshake->offer.len || !hello.protocols.len)
        return refuse(conn, GNUTLS_A_NO_APPLICATION_PROTOCOL, "client and server have no protocol in common");
    if (!open_session(handshake, hello.ticket))
        return refuse(conn, GNUTLS_A_INTERNAL_ERROR, "cannot set up a TLS session");
    return 0;
}

static void note_outcome(struct quic_handshake *handshake)
{
    gnutls_session_t session = handshake->session;
    struct quic_peer *peer = handshake->peer;
    gnutls_datum_t name;
    peer->cipher = tls_algorithm_named(tls13_ciphers, str_c(gnutls_cipher_get_name(gnutls_cipher_get(session))));
    peer->group = tls_algorithm_named(tls13_groups, str_c(gnutls_group_get_name(gnutls_group_get(session))));
    peer->secure.is_resumed = gnutls_session_is_resumed(session);
    if (gnutls_alpn_get_selected_protocol(session, &name) != 0)
        return;
    ssize_t place = str_find(handshake->offer, tls_bytes(name.data, name.size));
    peer->secure.alpn = place < 0 ? STR_NULL : str_of(handshake->offer.ptr + place, name.size);
}

static int feed(struct quic_handshake *handshake, ngtcp2_encryption_level level, struct str bytes)
{
    ngtcp2_conn *lib = handshake->conn->lib;
    if (ngtcp2_crypto_read_write_crypto_data(lib, level, (const uint8_t *)bytes.ptr, bytes.len) == 0) {
        note_outcome(handshake);
        return 0;
    }
    if (ngtcp2_conn_get_tls_error(lib))
        return ngtcp2_conn_get_tls_error(lib);
    const char *alert = gnutls_alert_get_name((gnutls_alert_description_t)ngtcp2_conn_get_tls_alert(lib));
    HANDSHAKE_LOG(handshake, LEVEL_INFO, "QUIC handshake failed (%s)", alert ? alert : "no alert");
    return NGTCP2_ERR_CRYPTO;
}

int quic_handshake_receive(ngtcp2_conn *lib, ngtcp2_encryption_level level, uint64_t offset, const uint8_t *data,
                           size_t len, void *owner)
{
    struct quic_conn *conn = owner;
    struct quic_handshake *handshake = conn->handshake;
    if (!quic_conn_attach(conn))
        return NGTCP2_ERR_CALLBACK_FAILURE;
    if (!handshake || ngtcp2_conn_get_handshake_completed(lib))
        return refuse(conn, GNUTLS_A_UNEXPECTED_MESSAGE, "client sent a TLS message after the handshake");
    /* GnuTLS would gather a message of any size. A HelloRetryRequest brings a second hello. */
    if (offset + len > (level == NGTCP2_ENCRYPTION_LEVEL_INITIAL ? 2 * LONGEST_HELLO : LONGEST_FLIGHT))
        return refuse(conn, GNUTLS_A_RECORD_OVERFLOW, "client sent too large a handshake");
    if (handshake->session)
        return feed(handshake, level, tls_bytes(data, len));

    text_add(&handshake->hello, tls_bytes(data, len));
    struct str so_far = text_str(&handshake->hello);
    size_t size = tls_message_size(so_far);
    if (size > LONGEST_HELLO)
        return refuse(conn, GNUTLS_A_RECORD_OVERFLOW, "client sent too large a hello");
    if (!size || so_far.len < size)
        return 0;
    int result = answer_hello(handshake, str_take(so_far, size));
    return result != 0 ? result : feed(handshake, level, so_far);
}

int quic_handshake_completed(ngtcp2_conn *lib, void *owner)
{
    const struct quic_conn *conn = owner;
    conn->handshake->peer->secure.is_early = false;
    conn->client->may_be_forged = false;
    return 0;
}

static void free_certificates(void *certificates)
{
    pem_free_certificates(certificates);
}

/* A resumed session brings its certificates back in the ticket, so they are checked afresh. Returns the chain. */
static STACK_OF(X509) * verify_client(struct quic_handshake *handshake)
{
    unsigned count = 0;
    const gnutls_datum_t *sent = gnutls_certificate_get_peers(handshake->session, &count);
    /* GnuTLS keeps the certificates of a ticket that it opened and then passed over, though anybody may have overheard
     * that ticket. It would seal them into the next one, too. */
    if (sent && !handshake->client_has_signed && !gnutls_session_is_resumed(handshake->session)) {
        sent = NULL;
        handshake->issues_tickets = false;
    }
    STACK_OF(X509) *chain = sk_X509_new_null();

    pool_cleanup(handshake->pool, free_certificates, chain);
    for (unsigned i = 0; sent && i < count; i++) {
        const uint8_t *bytes = sent[i].data;
        X509 *certificate = d2i_X509(NULL, &bytes, sent[i].size);
        if (!certificate || !sk_X509_push(chain, certificate)) {
            X509_free(certificate);
            ERR_clear_error();
            break;
        }
    }
    if (sk_X509_num(chain) > 0)
        quic_peer_verify(handshake->peer, handshake->conf, sk_X509_shift(chain), chain);
    return chain;
}

static int keep_ticket(gnutls_session_t session, gnutls_record_encryption_level_t level,
                       gnutls_handshake_description_t type, const void *message, size_t len)
{
    chain_copy(&handshake_of(session)->conn->ticket, str_of(message, len));
    return 0;
}

/* A client that will be turned away gets no ticket, so that it can come back with another certificate. */
static void send_keepsakes(struct quic_handshake *handshake)
{
    struct quic_conn *conn = handshake->conn;
    const struct secure_client *secure = &handshake->peer->secure;
    bool is_welcome = handshake->conf->verify != VERIFY_ON || (secure->has_certificate && !secure_failure(secure));
    gnutls_handshake_set_read_function(handshake->session, keep_ticket);
    if (handshake->issues_tickets && is_welcome)
        (void)gnutls_session_ticket_send(handshake->session, 1, 0);
    if (conn->has_answered)
        quic_conn_note_answer(conn);
    struct quic_token token = quic_address_token(&conn->seal, &conn->client->remote);
    if (token.len)
        ngtcp2_conn_submit_new_token(conn->lib, token.bytes, token.len);
}

static void finish(void *data, const char *failure)
{
    struct quic_handshake *handshake = data;
    struct quic_conn *conn = handshake->conn;
    handshake->revocation = NULL;
    handshake->peer->secure.failure = failure;
    if (!quic_is_closing(conn))
        send_keepsakes(handshake);
    quic_handshake_end(conn);
    quic_conn_serve(conn);
}

void quic_handshake_conclude(struct quic_handshake *handshake)
{
    const struct secure_client *secure = &handshake->peer->secure;
    if (handshake->is_complete)
        return;
    handshake->is_complete = true;
    quic_conn_note_proven(handshake->conn);
    secure_count(handshake->named, secure->is_resumed ? HANDSHAKE_RESUMED : HANDSHAKE_FULL);
    STACK_OF(X509) *chain = handshake->conf->verify != VERIFY_OFF ? verify_client(handshake) : NULL;
    if (handshake->conf->ocsp != REVOCATION_OFF && secure->has_certificate && secure->verdict == X509_V_OK)
        handshake->revocation =
            revocation_start(handshake->server, secure->certificate, chain, handshake->conn->client, finish, handshake);
    else
        finish(handshake, NULL);
}
