/* Hands the sending keys of a TLS connection to the kernel, and then queues plaintext and control records for it. */
#include "event/tls/kernel.h"

#include "event/engine.h"
#include "event/message.h"
#include "event/tls/link.h"

#include <linux/tls.h>
#include <netinet/tcp.h>

/* <openssl/bio.h> lists these numbers, but defines no names for them. */
enum { CONTROL_OFFER_KEYS = 72, CONTROL_SET_RECORD_TYPE = 74, CONTROL_CLEAR_RECORD_TYPE = 75 };

#define MAX_WAITING_RECORDS 64

static socklen_t size_of_keys(const struct tls_crypto_info *keys)
{
    switch (keys->cipher_type) {
    case TLS_CIPHER_AES_GCM_128:
        return sizeof(struct tls12_crypto_info_aes_gcm_128);
    case TLS_CIPHER_AES_GCM_256:
        return sizeof(struct tls12_crypto_info_aes_gcm_256);
    case TLS_CIPHER_AES_CCM_128:
        return sizeof(struct tls12_crypto_info_aes_ccm_128);
    case TLS_CIPHER_CHACHA20_POLY1305:
        return sizeof(struct tls12_crypto_info_chacha20_poly1305);
    default:
        return 0;
    }
}

/* A socket that has the ULP and no keys passes bytes unchanged, so user space can carry on after any step. */
static bool take_keys(struct tls_link *link, const struct tls_crypto_info *keys)
{
    struct conn *conn = link->conn;
    socklen_t size = size_of_keys(keys);
    if (link->kernel.encrypts) {
        link->kernel.is_stale = true;
        return false;
    }
    link->kernel.encrypts = size && !link->established &&
                            setsockopt(conn->fd, IPPROTO_TCP, TCP_ULP, "tls", sizeof("tls")) == 0 &&
                            conn_write_wire_now(conn) && setsockopt(conn->fd, SOL_TLS, TLS_TX, keys, size) == 0;
    return link->kernel.encrypts;
}

long tls_kernel_control(struct tls_link *link, int command, long number, const void *pointer)
{
    switch (command) {
    case CONTROL_OFFER_KEYS: /* `number` is 0 for the receiving keys */
        return number && take_keys(link, pointer);
    case BIO_CTRL_GET_KTLS_SEND:
        return link->kernel.encrypts;
    case CONTROL_SET_RECORD_TYPE:
        link->kernel.record_type = (uint8_t)number;
        return 0;
    case CONTROL_CLEAR_RECORD_TYPE:
        link->kernel.record_type = 0;
        return 0;
    default:
        return 0;
    }
}

static bool is_updating_keys(const SSL *ssl)
{
    return SSL_get_state(ssl) == TLS_ST_SW_KEY_UPDATE || SSL_get_state(ssl) == TLS_ST_CW_KEY_UPDATE;
}

bool tls_kernel_write(struct tls_link *link, struct str record)
{
    struct tls_kernel *kernel = &link->kernel;
    uint8_t type = kernel->record_type;
    bool is_first = !link->layer.wire.len;
    if (!record.len)
        return true;
    kernel->record_type = 0;
    kernel->waiting = is_first ? 1 : kernel->waiting + 1;
    kernel->is_flooded |= kernel->waiting > MAX_WAITING_RECORDS;
    if (!type || kernel->is_flooded || is_updating_keys(link->ssl))
        kernel->is_stale = true;
    if (kernel->is_stale)
        return false;
    message_append(&link->layer.wire, record, (struct message_tag){SOL_TLS, TLS_SET_RECORD_TYPE, type});
    if (is_first) /* a fatal alert has no later chance */
        conn_write_wire_now(link->conn);
    return true;
}

/* A peer that has asked for a key update is owed one before any more data, and OpenSSL 3.0 offers no new keys. */
void tls_kernel_encode(struct tls_link *link, size_t most)
{
    if (link->kernel.is_stale || SSL_get_key_update_type(link->ssl) != SSL_KEY_UPDATE_NONE)
        tls_link_fail(link, "kernel TLS cannot change its keys");
    else
        chain_move(&link->layer.wire, &link->conn->out, most);
}
