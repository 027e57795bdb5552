/* Hashes and digests. Any thread may call. */
#pragma once

#include "core/str.h"

#define MD5_SIZE 16
#define SHA1_SIZE 20

struct fingerprint {
    uint64_t low, high;
};

/* Its bytes, as the key of a table. */
static inline struct str fingerprint_str(const struct fingerprint *fingerprint)
{
    return str_of((const char *)fingerprint, sizeof(*fingerprint));
}

/* Keyed afresh at every start, so that peers cannot choose collisions. Never store these. */
uint64_t hash_str(struct str s);
struct fingerprint hash_fingerprint(struct str s);

/* The same in every run. */
uint64_t hash_stable(struct str s, uint64_t seed);
/* Start with 0, and pass the result back in to continue. */
uint32_t hash_crc32(uint32_t crc, struct str s);
void hash_md5(struct str s, uint8_t out[MD5_SIZE]);
void hash_sha1(struct str s, uint8_t out[SHA1_SIZE]);
