/* Small helpers around OpenSSL: its error queue, its allocations, and digests of settings. Any thread may call. */
#pragma once

#include "core/pool.h"

#include <openssl/ssl.h>

struct tls_reason {
    char text[256];
};

/* Empties this thread's error queue, and describes what was in it. */
struct tls_reason tls_take_error(void);

/* Has OpenSSL take its record buffers and small objects from lists that each loop keeps. It initialises nothing. */
void tls_recycle_buffers(void);
void tls_free_recycled_buffers(void);

/* A SHA-256 chain, the same on every machine. It starts zeroed. */
struct tls_digest {
    uint8_t bytes[32];
};

void tls_digest_add(struct tls_digest *digest, struct str bytes);
void tls_digest_add_number(struct tls_digest *digest, uint64_t number);

static inline struct str tls_digest_str(const struct tls_digest *digest)
{
    return str_of((const char *)digest->bytes, sizeof(digest->bytes));
}

static inline struct str tls_bytes(const uint8_t *bytes, size_t len)
{
    return str_of((const char *)bytes, len);
}

/* A BIO that reads `bytes` in place. */
BIO *tls_reader(struct str bytes);
/* Frees a memory BIO, and returns what was written to it. */
struct str tls_written(BIO *bio, struct pool *pool);

/* Seconds since the epoch, or -1. */
time_t tls_time(const ASN1_TIME *time);
