/* Checking passwords against a file as htpasswd writes it. */
#include "core/password.h"

#include "core/escape.h"
#include "core/hash.h"
#include "core/secret.h"

#include <crypt.h>
#include <errno.h>
#include <stdio.h>
#include <stdlib.h>

#define APR1_PREFIX "$apr1$"
#define APR1_SALT_SIZE 8
#define APR1_ROUNDS 1000

static struct str bytes_of(const uint8_t *bytes, size_t len)
{
    return str_of((const char *)bytes, len);
}

static void apr1_first_digest(struct text *input, struct str password, struct str salt, uint8_t digest[MD5_SIZE])
{
    text_add(input, password);
    text_add(input, salt);
    text_add(input, password);
    hash_md5(text_str(input), digest);

    input->len = password.len;
    text_add(input, STR(APR1_PREFIX));
    text_add(input, salt);
    for (size_t done = 0; done < password.len; done += MD5_SIZE)
        text_add(input, bytes_of(digest, MIN(password.len - done, MD5_SIZE)));
    for (size_t bits = password.len; bits; bits >>= 1)
        text_add(input, bits & 1 ? str_of("", 1) : str_take(password, 1));
    hash_md5(text_str(input), digest);
}

static void apr1_stretch(struct text *input, struct str password, struct str salt, uint8_t digest[MD5_SIZE])
{
    struct str last = bytes_of(digest, MD5_SIZE);
    for (unsigned round = 0; round < APR1_ROUNDS; round++) {
        input->len = 0;
        text_add(input, round % 2 ? password : last);
        if (round % 3)
            text_add(input, salt);
        if (round % 7)
            text_add(input, password);
        text_add(input, round % 2 ? last : password);
        hash_md5(text_str(input), digest);
    }
}

/* Six bits to a character, lowest first, over the bytes in this order. */
static struct str apr1_encode(struct pool *pool, const uint8_t digest[MD5_SIZE])
{
    static const char alphabet[] = "./0123456789ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz";
    static const uint8_t order[MD5_SIZE] = {12, 6, 0, 13, 7, 1, 14, 8, 2, 15, 9, 3, 5, 10, 4, 11};
    struct text text = TEXT_IN(pool);
    unsigned bits = 0, count = 0;
    for (size_t i = 0; i < MD5_SIZE; i++) {
        bits |= (unsigned)digest[order[i]] << count;
        for (count += 8; count >= 6; count -= 6, bits >>= 6)
            text_char(&text, alphabet[bits & 63]);
    }
    text_char(&text, alphabet[bits]);
    return text_str(&text);
}

/* Apache's variant of MD5-crypt, which libcrypt lacks. `stored` is "salt$digest". */
static bool apr1_matches(struct pool *pool, struct str stored, struct str password)
{
    struct str salt = str_take(str_cut(&stored, '$'), APR1_SALT_SIZE);
    struct text input = TEXT_IN(pool);
    uint8_t digest[MD5_SIZE];
    apr1_first_digest(&input, password, salt, digest);
    apr1_stretch(&input, password, salt, digest);
    return secrets_equal(apr1_encode(pool, digest), stored);
}

/* `stored` is the digest and then any salt, in base64. */
static bool sha1_matches(struct pool *pool, struct str stored, struct str password, bool salted)
{
    struct str bytes = base64_decode(pool, stored, false);
    if (bytes.len < SHA1_SIZE || (!salted && bytes.len > SHA1_SIZE))
        return false;
    uint8_t digest[SHA1_SIZE];
    hash_sha1(pool_join(pool, password, str_drop(bytes, SHA1_SIZE)), digest);
    return secrets_equal(bytes_of(digest, SHA1_SIZE), str_take(bytes, SHA1_SIZE));
}

static bool crypt_matches(struct pool *pool, struct str stored, struct str password)
{
    /* Not crypt_r(): AddressSanitizer defines that too, and the linker then leaves libcrypt out. */
    const char *hash = crypt_rn(pool_str(pool, password).ptr, pool_str(pool, stored).ptr,
                                POOL_NEW(pool, struct crypt_data), sizeof(struct crypt_data));
    return hash && stored.len && str_find_char(password, '\0') < 0 && secrets_equal(str_c(hash), stored);
}

static bool matches(struct pool *pool, struct str stored, struct str password)
{
    if (str_skip(&stored, APR1_PREFIX))
        return apr1_matches(pool, stored, password);
    if (str_skip(&stored, "{PLAIN}"))
        return secrets_equal(stored, password);
    if (str_skip(&stored, "{SSHA}"))
        return sha1_matches(pool, stored, password, true);
    if (str_skip(&stored, "{SHA}"))
        return sha1_matches(pool, stored, password, false);
    return crypt_matches(pool, stored, password);
}

/* The hash in a line "user:hash[:comment]"; absent if the line is not that user's. */
static struct str hash_in(struct str line, struct str user)
{
    str_skip(&line, "\xef\xbb\xbf");
    if (str_starts(line, STR("#")) || !str_eq(str_cut(&line, ':'), user) || !line.ptr)
        return STR_NULL;
    return str_take(line, strcspn(line.ptr, ":\r\n"));
}

enum password_result password_check(struct pool *pool, const char *path, struct str user, struct str password)
{
    FILE *file = fopen(path, "re");
    if (!file)
        return PASSWORD_NO_FILE;
    char *line = NULL;
    size_t size = 0;
    struct str stored = STR_NULL;
    while (!stored.ptr && getline(&line, &size, file) >= 0)
        stored = hash_in(str_c(line), user);
    int error = errno;

    enum password_result result = ferror(file) ? PASSWORD_READ_FAILED : PASSWORD_NO_USER;
    if (stored.ptr)
        result = matches(pool, stored, password) ? PASSWORD_RIGHT : PASSWORD_WRONG;
    free(line);
    fclose(file);
    errno = error;
    return result;
}
