/* One TLS connection as a layer on a struct conn: the BIO, and records in and out. */
#include "event/tls/link.h"

#include "event/tls/tls.h"

#include <errno.h>
#include <openssl/err.h>
#include <pthread.h>

#define SMALL_RECORD 1300 /* fits one TCP segment */
#define BYTES_PER_WRITE (4u << 14)
#define BYTES_PER_DELIVERY (4u << 14)
#define FINISH_WAIT_MS 60000
#define MAX_UNSENT (4 * BYTES_PER_WRITE)

static BIO_METHOD *bio_method;

static int bio_read(BIO *bio, char *out, size_t size, size_t *count)
{
    struct tls_link *link = BIO_get_data(bio);
    *count = MIN(size, link->input.len);
    if (!*count) {
        link->starved = true;
        BIO_set_retry_read(bio);
        return 0;
    }
    memcpy(out, link->input.ptr, *count);
    link->input = str_drop(link->input, *count);
    return 1;
}

static int bio_write(BIO *bio, const char *bytes, size_t len, size_t *count)
{
    struct tls_link *link = BIO_get_data(bio);
    if (!link->kernel.encrypts)
        chain_copy(&link->layer.wire, str_of(bytes, len));
    else if (!tls_kernel_write(link, str_of(bytes, len)))
        return 0;

    *count = len;
    return 1;
}

static long bio_control(BIO *bio, int command, long number, void *pointer)
{
    return command == BIO_CTRL_FLUSH ? 1 : tls_kernel_control(BIO_get_data(bio), command, number, pointer);
}

static void make_bio_method(void)
{
    bio_method = BIO_meth_new(BIO_get_new_index() | BIO_TYPE_SOURCE_SINK, "conn");
    BIO_meth_set_read_ex(bio_method, bio_read);
    BIO_meth_set_write_ex(bio_method, bio_write);
    BIO_meth_set_ctrl(bio_method, bio_control);
}

void tls_link_open(struct tls_link *link, struct conn *conn, SSL_CTX *ctx, struct cycle *cycle,
                   const struct tls_common *settings)
{
    static pthread_once_t once = PTHREAD_ONCE_INIT;
    pthread_once(&once, make_bio_method);
    BIO *bio = BIO_new(bio_method);
    link->ssl = SSL_new(ctx);
    if (!bio || !link->ssl)
        abort();
    BIO_set_data(bio, link);
    BIO_set_init(bio, 1);
    SSL_set_bio(link->ssl, bio, bio);
    link->conn = conn;
    link->cycle = cycle_hold(cycle);
    link->settings = settings;
    link->record_size = TLS_MAX_RECORD;
    link->warmup = settings->warmup;
}

void tls_link_forget_cycle(struct tls_link *link)
{
    if (link->cycle)
        cycle_release(link->cycle);
    link->cycle = NULL;
    link->settings = NULL;
}

void tls_link_free(struct tls_link *link)
{
    /* Or OpenSSL takes a plain TCP close for an attack, and spoils the session. */
    SSL_set_shutdown(link->ssl, SSL_SENT_SHUTDOWN | SSL_RECEIVED_SHUTDOWN);
    SSL_free(link->ssl);
    tls_link_explain(link, NULL);
}

struct tls_link *tls_link_of(const SSL *ssl)
{
    return BIO_get_data(SSL_get_rbio(ssl));
}

static struct tls_link *link_of_conn(const struct conn *conn)
{
    return CONTAINER_OF(conn->layer, struct tls_link, layer);
}

struct str tls_conn_alpn(const struct conn *conn)
{
    const uint8_t *name = NULL;
    unsigned len = 0;
    if (conn->layer)
        SSL_get0_alpn_selected(link_of_conn(conn)->ssl, &name, &len);
    return len ? tls_bytes(name, len) : STR_NULL;
}

bool tls_conn_suits_http2(const struct conn *conn)
{
    const SSL *ssl = link_of_conn(conn)->ssl;
    const SSL_CIPHER *cipher = SSL_get_current_cipher(ssl);
    if (SSL_version(ssl) != TLS1_2_VERSION || !cipher)
        return SSL_version(ssl) > TLS1_2_VERSION;
    int exchange = SSL_CIPHER_get_kx_nid(cipher);
    return SSL_CIPHER_is_aead(cipher) && SSL_CIPHER_get_auth_nid(cipher) != NID_auth_null &&
           (exchange == NID_kx_ecdhe || exchange == NID_kx_dhe || exchange == NID_kx_ecdhe_psk ||
            exchange == NID_kx_dhe_psk);
}

void tls_link_explain(struct tls_link *link, const char *reason)
{
    free((char *)link->layer.failure);
    link->layer.failure = reason ? strdup(reason) : NULL;
}

void tls_link_fail(struct tls_link *link, const char *format, ...)
{
    char buffer[768];
    struct text reason = TEXT_ON(buffer, NULL);
    va_list args;
    va_start(args, format);
    text_vprintf(&reason, format, args);
    va_end(args);
    tls_link_explain(link, text_str(&reason).ptr);
    link->input_ended = true;
    link->established = link->writes_early = false;
    conn_fail(link->conn, EPROTO);
}

/* `starved` stands in for SSL_get_error(), which would need the error queue cleared before every call. */
int tls_link_shake(struct tls_link *link)
{
    link->starved = false;
    int result = SSL_do_handshake(link->ssl);
    if (link->layer.wire.len || result == 1)
        conn_flush(link->conn);
    if (result != 1)
        return link->starved ? 0 : -1;
    link->established = true;
    return 1;
}

static bool has_input(const struct tls_link *link)
{
    return link->input.len || SSL_has_pending(link->ssl);
}

/* SSL_get_error() would blame this connection for whatever else is in the thread's error queue, such as a bad
 * signature on another client's certificate. A failed read, a fatal alert included, adds an error of libssl's own. */
static void stop_reading(struct tls_link *link)
{
    if (!(SSL_get_shutdown(link->ssl) & SSL_RECEIVED_SHUTDOWN) || ERR_GET_LIB(ERR_peek_last_error()) == ERR_LIB_SSL) {
        tls_link_fail(link, "SSL_read() failed (%s)", tls_take_error().text);
        return;
    }
    link->input_ended = true;
    conn_fail(link->conn, 0);
}

void tls_link_read(struct tls_link *link)
{
    struct conn *conn = link->conn;
    char plain[BYTES_PER_DELIVERY];
    bool stopped = false;
    link->starved = false;
    while (!stopped && !link->input_ended && !conn->closed && has_input(link)) {
        size_t len = 0;
        do {
            size_t count = 0;
            stopped = !SSL_read_ex(link->ssl, plain + len, sizeof(plain) - len, &count);
            len += count;
        } while (!stopped && len < sizeof(plain) && has_input(link));
        if (len)
            conn_deliver(conn, str_of(plain, len));
    }
    if (conn->closed)
        return;
    if (stopped && !link->starved)
        stop_reading(link);
    else if (link->layer.wire.len > MAX_UNSENT || link->kernel.is_flooded) /* such as refusals to renegotiate */
        tls_link_fail(link, "peer asks for SSL messages and does not read them");
    if (conn_backlog(conn)) /* a key update wants an answer, or a renegotiation has ended */
        conn_flush(conn);
}

static size_t next_record_size(struct tls_link *link)
{
    if (LIKELY(!link->warmup.threshold))
        return link->record_size;
    if (clock_now() - link->last_write >= link->warmup.idle)
        link->warm_bytes = 0;
    link->last_write = clock_now();
    return link->warm_bytes >= link->warmup.threshold ? link->record_size : MIN(link->record_size, SMALL_RECORD);
}

static bool write_record(struct tls_link *link, const char *plain, size_t len)
{
    size_t count;
    link->warm_bytes += len;
    if (link->established ? SSL_write_ex(link->ssl, plain, len, &count)
                          : SSL_write_early_data(link->ssl, plain, len, &count))
        return true;
    tls_link_fail(link, "SSL_write() failed (%s)", tls_take_error().text);
    return false;
}

/* Small pieces are gathered, so that they share a record. */
static bool encode_record(struct tls_link *link, struct chain *out)
{
    size_t size = next_record_size(link);
    size_t len = MIN(size, out->len);
    if (out->first->ptr && out->first->len >= len) {
        if (!write_record(link, out->first->ptr, len))
            return false;
        chain_drop(out, len);
        return true;
    }
    char gathered[TLS_MAX_RECORD];
    if (chain_read(out, gathered, len))
        return write_record(link, gathered, len);
    tls_link_fail(link, "a file to be sent was truncated or unreadable");
    return false;
}

void tls_link_encode(struct conn *conn)
{
    struct tls_link *link = link_of_conn(conn);
    if (link->established ? SSL_in_init(link->ssl) : !link->writes_early)
        return;
    if (link->kernel.encrypts) {
        tls_kernel_encode(link, MAX_UNSENT / 2);
        return;
    }
    while (conn->out.len && link->layer.wire.len < BYTES_PER_WRITE && encode_record(link, &conn->out))
        continue;
}

/* An answer to early data can be complete before the handshake is. Closing then would send no close_notify, and the
 * rest of the handshake would draw a reset that may destroy the answer. So the connection is to ask again. */
static void postpone_finish(struct conn *conn)
{
    conn->layer_finished = false;
    if (!timer_is_set(&conn->send_timer))
        timer_set(&conn->send_timer, conn->send_timeout ? conn->send_timeout : FINISH_WAIT_MS);
}

void tls_link_finish(struct conn *conn)
{
    struct tls_link *link = link_of_conn(conn);
    if (!link->established && link->writes_early && !conn->input_ended)
        postpone_finish(conn);
    if (link->established && !(SSL_get_shutdown(link->ssl) & SSL_SENT_SHUTDOWN) && SSL_shutdown(link->ssl) < 0)
        ERR_clear_error();
}
