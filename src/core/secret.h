/* Comparing secrets. Any thread may call. */
#pragma once

#include "core/str.h"

#include <openssl/crypto.h>

/* The time that it takes does not depend on where two strings of one length differ. */
static inline bool secrets_equal(struct str a, struct str b)
{
    return a.len == b.len && CRYPTO_memcmp(a.ptr, b.ptr, a.len) == 0;
}
