/* Reads a TLS ClientHello, and names the algorithms in it. */
#include "event/quic/hello.h"

enum { CLIENT_HELLO = 1, HEADER_SIZE = 4, VERSION_AND_RANDOM = 34, LIFETIME_AND_AGE = 8 };
enum { EXT_SERVER_NAME = 0, EXT_GROUPS = 10, EXT_SIGNATURES = 13, EXT_ALPN = 16, EXT_PRE_SHARED_KEY = 41 };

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

static size_t number_at(struct str bytes, size_t size)
{
    size_t number = 0;
    for (size_t i = 0; i < size; i++)
        number = number << 8 | (uint8_t)bytes.ptr[i];
    return number;
}

/* Takes bytes that their length, of `size` bytes, precedes. If they are not all there, both results are absent. */
static struct str take_vector(struct str *rest, size_t size)
{
    if (rest->len < size || rest->len - size < number_at(*rest, size))
        return *rest = STR_NULL;
    struct str vector = str_of(rest->ptr + size, number_at(*rest, size));
    *rest = str_drop(*rest, size + vector.len);
    return vector;
}

size_t quic_hello_size(struct str start)
{
    return start.len < HEADER_SIZE ? 0 : HEADER_SIZE + number_at(str_drop(start, 1), HEADER_SIZE - 1);
}

/* GnuTLS checks the extension's form afterwards. */
static void take_extension(struct quic_hello *hello, size_t type, struct str content)
{
    struct str list = take_vector(&content, 2);
    if (type == EXT_SERVER_NAME) {
        list = str_drop(list, 1);
        hello->server_name = take_vector(&list, 2);
    } else if (type == EXT_GROUPS) {
        hello->groups = list;
    } else if (type == EXT_SIGNATURES) {
        hello->signatures = list;
    } else if (type == EXT_ALPN) {
        hello->protocols = list;
    } else if (type == EXT_PRE_SHARED_KEY) {
        hello->ticket = take_vector(&list, 2);
    }
}

bool quic_hello_parse(struct quic_hello *hello, struct str message)
{
    struct str rest = str_drop(message, HEADER_SIZE + VERSION_AND_RANDOM);
    *hello = (struct quic_hello){0};
    take_vector(&rest, 1); /* the session's ID */
    hello->ciphers = take_vector(&rest, 2);
    take_vector(&rest, 1); /* the compression methods */
    struct str extensions = take_vector(&rest, 2);
    while (extensions.len >= 2) {
        size_t type = number_at(extensions, 2);
        extensions = str_drop(extensions, 2);
        take_extension(hello, type, take_vector(&extensions, 2));
    }
    return extensions.ptr && message.ptr[0] == CLIENT_HELLO;
}

struct str quic_issued_ticket(struct str body)
{
    struct str rest = str_drop(body, LIFETIME_AND_AGE);
    take_vector(&rest, 1); /* the nonce */
    return take_vector(&rest, 2);
}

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
        while (algorithm && algorithm->code && algorithm->code != number_at(codes, 2))
            algorithm++;
        if (text->len)
            text_char(text, ':');
        if (algorithm && algorithm->code)
            text_add(text, str_c(algorithm->name));
        else
            text_printf(text, "0x%04zx", number_at(codes, 2));
    }
}
