/* One TLS connection as a layer on a struct conn, in either role: the BIO, and records in and out.
 * It belongs to one loop, and its owner embeds it. */
#pragma once

#include "event/conn.h"
#include "event/tls/kernel.h"
#include "event/tls/library.h"
#include "event/tls/settings.h"

#define TLS_MAX_RECORD 16384

struct tls_link {
    struct conn_layer layer;
    struct conn *conn;
    SSL *ssl;
    struct str input;  /* what OpenSSL has yet to read; set it around each call that may read */
    bool starved;      /* OpenSSL has asked for more than that */
    bool established;  /* the handshake is complete */
    bool writes_early; /* a server may answer early data before then */
    bool input_ended;
    struct tls_kernel kernel;
    uint16_t record_size;
    struct tls_warmup warmup;
    size_t warm_bytes;
    uint64_t last_write;
    /* These two are NULL once the handshake is over. */
    struct cycle *cycle;
    const struct tls_common *settings;
};

/* Holds `cycle`, where `settings` live, until tls_link_forget_cycle(). */
void tls_link_open(struct tls_link *link, struct conn *conn, SSL_CTX *ctx, struct cycle *cycle,
                   const struct tls_common *settings);
void tls_link_forget_cycle(struct tls_link *link);
void tls_link_free(struct tls_link *link);

struct tls_link *tls_link_of(const SSL *ssl);

/* Advances the handshake. With 1 it is complete, with 0 it needs more input, and with -1 it has stopped. */
int tls_link_shake(struct tls_link *link);
/* Delivers all that `input` yields. */
void tls_link_read(struct tls_link *link);
/* Sets what conn_failure() says; it may be NULL. */
void tls_link_explain(struct tls_link *link, const char *reason);
/* Ends the connection with EPROTO, for this reason. */
void tls_link_fail(struct tls_link *link, const char *format, ...) PRINTF(2, 3);

/* For conn_layer_ops. */
void tls_link_encode(struct conn *conn);
void tls_link_finish(struct conn *conn);
