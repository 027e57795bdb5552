/* Names TLS 1.3's cipher suites and groups for OpenSSL, for GnuTLS and for the variables. */
#include "event/quic/algorithms.h"

#include "event/client_hello.h"

const struct tls_algorithm tls13_ciphers[] = {
    {0x1301, "TLS_AES_128_GCM_SHA256", "AES-128-GCM"},
    {0x1302, "TLS_AES_256_GCM_SHA384", "AES-256-GCM"},
    {0x1303, "TLS_CHACHA20_POLY1305_SHA256", "CHACHA20-POLY1305"},
    {0x1304, "TLS_AES_128_CCM_SHA256", "AES-128-CCM"},
    {0x1305, "TLS_AES_128_CCM_8_SHA256"},
    {0},
};

const struct tls_algorithm tls13_groups[] = {
    {0x001d, "X25519", "X25519"},
    {0x0017, "prime256v1", "SECP256R1", "P-256"},
    {0x001e, "X448", "X448"},
    {0x0019, "secp521r1", "SECP521R1", "P-521"},
    {0x0018, "secp384r1", "SECP384R1", "P-384"},
    {0x0100, "ffdhe2048", "FFDHE2048"},
    {0x0101, "ffdhe3072", "FFDHE3072"},
    {0x0102, "ffdhe4096", "FFDHE4096"},
    {0x0103, "ffdhe6144", "FFDHE6144"},
    {0x0104, "ffdhe8192", "FFDHE8192"},
    {0},
};

const struct tls_algorithm *tls_algorithm_named(const struct tls_algorithm *list, struct str name)
{
    for (; list->code && name.len; list++)
        if (str_ieq(name, str_c(list->name)) || str_ieq(name, str_c(list->gnutls)) || str_ieq(name, str_c(list->alias)))
            return list;
    return NULL;
}

void text_algorithms(struct text *text, const struct tls_algorithm *known, struct str codes)
{
    for (; codes.len >= 2; codes = str_drop(codes, 2)) {
        const struct tls_algorithm *algorithm = known;
        while (algorithm && algorithm->code && algorithm->code != tls_number(str_take(codes, 2)))
            algorithm++;
        if (text->len)
            text_char(text, ':');
        if (algorithm && algorithm->code)
            text_add(text, str_c(algorithm->name));
        else
            text_printf(text, "0x%04zx", tls_number(str_take(codes, 2)));
    }
}
