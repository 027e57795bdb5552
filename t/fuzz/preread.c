/* A TLS hello, as ssl_preread reads it: whole, and cut short as it would be on the way. */
#include "config.h"
#include "lib/rig.h"
#include "stream/modules/preread/hello.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
#if WEIR_HAVE_STREAM_SSL_PREREAD
    struct str input = str_of((const char *)data, size);
    struct pool *pool = pool_create();
    struct client_hello whole;
    struct client_hello part;
    enum hello_result result = hello_parse(input, pool, &whole);

    /* More bytes never change an answer. */
    for (size_t len = 0; len < size; len += 1 + len / 16) {
        enum hello_result early = hello_parse(str_take(input, len), pool, &part);

        assert(early == HELLO_INCOMPLETE || early == result);
        assert(early != HELLO_READ || (str_eq(part.server_name, whole.server_name) && str_eq(part.alpn, whole.alpn)));
    }
    pool_destroy(pool);
#endif
    return 0;
}
