/* Drives the handshake with a client, with its early data and its waits, and then hands over to the record layer. */
#include "event/tls/handshake.h"
#include "event/tls/revocation.h"

#include <errno.h>
#include <openssl/err.h>

#define MAX_HELD_BESIDES_EARLY_DATA (64u << 10)

static struct client_link *client_link_of_conn(const struct conn *conn)
{
    return CONTAINER_OF(conn->layer, struct client_link, link.layer);
}

static void drop_reference(struct client_link *owner)
{
    if (--owner->refs)
        return;
    secure_clear(&owner->secure);
    tls_link_free(&owner->link);
    free(owner);
}

static void end_handshake(struct client_link *owner)
{
    struct handshake *handshake = owner->handshake;
    owner->handshake = NULL;
    timer_stop(&handshake->staple_timer);
    memcached_cancel(&handshake->session_get);
    revocation_cancel(handshake->revocation);
    SSL_SESSION_free(handshake->fetched);
    chain_clear(&handshake->postponed);
    chain_clear(&handshake->held);
    client_release(handshake->client);
    free(handshake);
    tls_link_forget_cycle(&owner->link);
}

static void fail(struct handshake *handshake)
{
    struct tls_reason reason = tls_take_error();
    if (!handshake->is_refused)
        HANDSHAKE_LOG(handshake, LEVEL_INFO, "SSL_do_handshake() failed (%s)", reason.text);
    tls_link_fail(&handshake->owner->link, "SSL_do_handshake() failed (%s)", reason.text);
}

static void note_outcome(struct client_link *owner)
{
    struct secure_client *secure = &owner->secure;
    const SSL *ssl = owner->link.ssl;
    secure->alpn = tls_conn_alpn(owner->link.conn);
    secure->is_resumed = SSL_session_reused(ssl);
    if (!secure->certificate)
        secure->certificate = SSL_get1_peer_certificate(ssl);
    secure->has_certificate = secure->certificate != NULL;
    secure->verdict = SSL_get_verify_result(ssl);
}

static bool needs_revocation_check(const struct handshake *handshake)
{
    const struct secure_client *secure = &handshake->owner->secure;
    return handshake->conf->ocsp != REVOCATION_OFF && secure->has_certificate && secure->verdict == X509_V_OK;
}

static void take_early_data(struct handshake *handshake, struct str data)
{
    struct client_link *owner = handshake->owner;
    struct conn *conn = owner->link.conn;
    if (!handshake->has_told_handler) {
        note_outcome(owner);
        if (handshake->conf->early_data == EARLY_DATA_POSTPONE || needs_revocation_check(handshake)) {
            chain_copy(&handshake->postponed, data);
            return;
        }
        handshake->has_told_handler = owner->link.writes_early = true;
        conn_ready(conn);
    }
    if (!conn->closed)
        conn_deliver(conn, data);
}

/* Returns as tls_link_shake() does; with 1, no more early data will come. */
static int read_early_data(struct handshake *handshake)
{
    struct tls_link *link = &handshake->owner->link;
    char plain[TLS_MAX_RECORD];
    while (!link->conn->closed) {
        size_t len = 0;
        link->starved = false;
        int result = SSL_read_early_data(link->ssl, plain, sizeof(plain), &len);
        conn_flush(link->conn);
        if (result == SSL_READ_EARLY_DATA_ERROR)
            return link->starved ? 0 : -1;
        if (result == SSL_READ_EARLY_DATA_FINISH)
            return 1;
        take_early_data(handshake, str_of(plain, len));
    }
    return 0;
}

static void hand_over(struct client_link *owner)
{
    struct conn *conn = owner->link.conn;
    bool has_told_handler = owner->handshake->has_told_handler;
    end_handshake(owner);
    if (!has_told_handler)
        conn_ready(conn);
}

static void on_revocation_checked(void *data, const char *failure)
{
    struct client_link *owner = data;
    owner->handshake->revocation = NULL;
    owner->secure.failure = failure;
    if (owner->link.conn->closed)
        return;
    conn_resume(owner->link.conn);
    hand_over(owner);
}

static void complete(struct handshake *handshake)
{
    struct client_link *owner = handshake->owner;
    struct conn *conn = owner->link.conn;
    struct chain postponed = {0};
    chain_move_all(&postponed, &handshake->postponed);
    note_outcome(owner);
    owner->secure.is_early = false;
    secure_count(handshake->named ? handshake->named : handshake->server,
                 owner->secure.is_resumed ? HANDSHAKE_RESUMED : HANDSHAKE_FULL);
    if (needs_revocation_check(handshake)) {
        conn_pause(conn); /* what the client sends meanwhile waits in the connection */
        handshake->revocation =
            revocation_start(handshake->server, owner->secure.certificate, SSL_get_peer_cert_chain(owner->link.ssl),
                             handshake->client, on_revocation_checked, owner);
    } else {
        hand_over(owner);
    }
    CHAIN_FOR(span, &postponed)
        if (!conn->closed)
            conn_deliver(conn, str_of(span->ptr, span->len));
    chain_clear(&postponed);
}

static void advance(struct handshake *handshake)
{
    struct tls_link *link = &handshake->owner->link;
    int result = handshake->reads_early_data ? read_early_data(handshake) : 1;
    if (result > 0) {
        handshake->reads_early_data = false;
        result = tls_link_shake(link);
    }
    if (result > 0)
        complete(handshake);
    else if (result < 0 && !handshake->is_waiting)
        fail(handshake);
}

static void hold_input(struct handshake *handshake)
{
    struct tls_link *link = &handshake->owner->link;
    chain_copy(&handshake->held, link->input);
    if (handshake->held.len <= MAX_HELD_BESIDES_EARLY_DATA + handshake->conf->max_early_data)
        return;
    HANDSHAKE_LOG(handshake, LEVEL_INFO, "client sent too much before the server's hello");
    handshake->is_refused = true;
    fail(handshake);
}

static void decode(struct conn *conn, struct str wire)
{
    struct client_link *owner = client_link_of_conn(conn);
    struct tls_link *link = &owner->link;
    link->input = wire;
    if (UNLIKELY(!link->established) && !link->input_ended) {
        if (!owner->handshake->is_waiting)
            advance(owner->handshake);
        if (owner->handshake && owner->handshake->is_waiting)
            hold_input(owner->handshake);
    }
    if (link->established)
        tls_link_read(link);
    link->input = STR_NULL;
}

void handshake_resume(struct handshake *handshake)
{
    struct conn *conn = handshake->owner->link.conn;
    if (conn->closed || conn->failed)
        return;
    struct pool *pool = pool_create();
    struct str held = chain_flatten(&handshake->held, pool);
    chain_clear(&handshake->held);
    handshake->is_waiting = false;
    decode(conn, held);
    pool_destroy(pool);
}

static void start(struct conn *conn)
{
    (void)conn; /* the client speaks first */
}

static void release_conn(struct conn *conn)
{
    struct client_link *owner = client_link_of_conn(conn);
    if (owner->handshake) {
        const struct handshake *handshake = owner->handshake;
        bool has_broken = conn->failed || conn->input_ended || owner->link.input_ended;
        if (!owner->link.established && !handshake->has_told_handler)
            secure_count(handshake->named ? handshake->named : handshake->server,
                         has_broken ? HANDSHAKE_FAILED : HANDSHAKE_TIMED_OUT);
        end_handshake(owner);
    }
    owner->link.conn = NULL;
    drop_reference(owner);
}

static void release_client(struct secure_info *info)
{
    drop_reference(CONTAINER_OF(info, struct client_link, secure.info));
}

static const struct conn_layer_ops layer_ops = {
    .start = start, .decode = decode, .encode = tls_link_encode, .finish = tls_link_finish, .release = release_conn};

static const struct secure_ops secure_ops = {.fact = client_link_fact};

void tls_accept(struct conn *conn, struct client *client, const struct binding *binding, tls_alpn_offer *offer)
{
    const struct ssl_conf *conf = ssl_conf(binding->default_server);
    struct client_link *owner = NEW(struct client_link);
    owner->refs = 2;
    owner->link.layer.ops = &layer_ops;
    owner->secure.info = (struct secure_info){&secure_ops, release_client};
    owner->secure.is_early = true;
    owner->secure.terms = conf->loaded->terms;
    owner->handshake = NEW(struct handshake);
    *owner->handshake = (struct handshake){
        .owner = owner,
        .client = client_hold(client),
        .binding = binding,
        .offer = offer,
        .server = binding->default_server,
        .conf = conf,
        .reads_early_data = tls_loaded(cycle_current)->has_early_data,
    };
    client->secure = &owner->secure.info;
    tls_link_open(&owner->link, conn, conf->loaded->ctx, cycle_current, &conf->common);
    SSL_set_accept_state(owner->link.ssl);
    conn_add_layer(conn, &owner->link.layer);
}
