/* Hashes and digests. */
#include "core/hash.h"
#include "os/random.h"

/* The one-call digests need no provider set-up, which would cost memory and a lookup on every use. */
#define OPENSSL_SUPPRESS_DEPRECATED
#include <openssl/md5.h>
#include <openssl/sha.h>
#include <xxhash.h>

static uint64_t secret_seed;
static uint32_t crc_table[256];

__attribute__((constructor)) static void prepare(void)
{
    random_bytes(&secret_seed, sizeof secret_seed);
    for (uint32_t byte = 0; byte < 256; byte++) {
        uint32_t crc = byte;

        for (int bit = 0; bit < 8; bit++)
            crc = crc & 1 ? 0xedb88320 ^ crc >> 1 : crc >> 1;
        crc_table[byte] = crc;
    }
}

uint64_t hash_stable(struct str s, uint64_t seed)
{
    return XXH3_64bits_withSeed(s.ptr, s.len, seed);
}

uint64_t hash_str(struct str s)
{
    return hash_stable(s, secret_seed);
}

struct fingerprint hash_fingerprint(struct str s)
{
    XXH128_hash_t hash = XXH3_128bits_withSeed(s.ptr, s.len, secret_seed);

    return (struct fingerprint){hash.low64, hash.high64};
}

uint32_t hash_crc32(uint32_t crc, struct str s)
{
    crc = ~crc;
    for (size_t i = 0; i < s.len; i++)
        crc = crc_table[(crc ^ (uint8_t)s.ptr[i]) & 255] ^ crc >> 8;
    return ~crc;
}

void hash_md5(struct str s, uint8_t out[MD5_SIZE])
{
    MD5_CTX state;

    MD5_Init(&state);
    MD5_Update(&state, s.ptr, s.len);
    MD5_Final(out, &state);
}

void hash_sha1(struct str s, uint8_t out[SHA1_SIZE])
{
    SHA_CTX state;

    SHA1_Init(&state);
    SHA1_Update(&state, s.ptr, s.len);
    SHA1_Final(out, &state);
}
