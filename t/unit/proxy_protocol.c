/* PROXY protocol headers that weir writes, whole or damaged, read back by its parser. */
#include "event/proxy_protocol.h"

#include <setjmp.h>
#include <stdlib.h>

#include <cmocka.h>

/* The header from `source` to `destination` is read as from `expected`; NULL stands for no addresses. */
static void check_round_trip(unsigned version, const char *source, const char *destination, const char *expected)
{
    static const struct str tlvs = STR_INIT("\x01\x00\x02h2");
    struct addr from;
    struct addr to;
    assert_true(addr_parse(&from, str_c(source)) && addr_parse(&to, str_c(destination)));
    struct pool *pool = pool_create();
    struct chain out = {0};
    proxy_protocol_write(&out, version, SOCK_STREAM, &from, &to, tlvs);
    struct str bytes = chain_flatten(&out, pool);
    chain_clear(&out);

    struct proxy_header *header = NULL;
    const char *problem = NULL;
    for (size_t len = 0; len < bytes.len; len++)
        assert_int_equal(proxy_protocol_parse(str_take(bytes, len), &header, &problem), 0);
    assert_int_equal(proxy_protocol_parse(pool_join(pool, bytes, STR("more")), &header, &problem), bytes.len);
    assert_int_equal(header != NULL, expected != NULL);
    if (header && expected) {
        assert_string_equal(addr_str(pool, &header->source, true).ptr, expected);
        assert_true(addr_equal(&header->destination, &to));
        assert_true(str_is(proxy_protocol_find_tlv(header->tlvs, 1), version == 2 ? "h2" : ""));
    }
    free(header);
    pool_destroy(pool);
}

static void test_round_trips(void **state)
{
    (void)state;
    for (unsigned version = 1; version <= 2; version++) {
        check_round_trip(version, "192.0.2.1:11", "192.0.2.2:22", "192.0.2.1:11");
        check_round_trip(version, "[2001:db8::1]:11", "[2001:db8::2]:22", "[2001:db8::1]:11");
        check_round_trip(version, "192.0.2.1:11", "[2001:db8::2]:22", "[::ffff:192.0.2.1]:11");
        check_round_trip(version, "unix:/a", "unix:/b", NULL);
    }
}

static unsigned seed = 1;

static size_t below(size_t limit)
{
    return (size_t)rand_r(&seed) % limit;
}

static struct addr any_address(void)
{
    char bytes[sizeof(struct in6_addr)];
    struct addr addr;
    for (size_t i = 0; i < sizeof(bytes); i++)
        bytes[i] = (char)(below(2) ? below(256) : 0);
    addr_from_bytes(&addr, str_of(bytes, below(2) ? 4 : 16), (uint16_t)below(65536));
    return below(10) ? addr : (struct addr){0};
}

/* A header with up to two bytes replaced, and then what a client goes on with. */
static struct str any_input(struct pool *pool)
{
    static const char likely[] = " \r\n\0.:09TU\x11\x20\x21";
    struct addr from = any_address();
    struct addr to = any_address();
    struct chain out = {0};
    proxy_protocol_write(&out, 1 + (unsigned)below(2), SOCK_STREAM, &from, &to, str_take(STR("\1\0\2h2"), below(6)));
    size_t header_len = out.len;
    chain_copy(&out, STR("GET /a/path/that/is/long/enough/to/pass/the/longest/header/of/version/one HTTP/1.0\r\n\r\n"));

    size_t len = out.len;
    char *bytes = pool_raw(pool, len);
    assert_true(chain_read(&out, bytes, len));
    for (size_t damage = below(3); damage; damage--)
        bytes[below(header_len)] = (char)(below(2) ? likely[below(sizeof(likely) - 1)] : (char)below(256));
    return str_of(bytes, len);
}

static bool same_header(const struct proxy_header *a, const struct proxy_header *b)
{
    if (!a || !b)
        return a == b;
    return addr_equal(&a->source, &b->source) && addr_equal(&a->destination, &b->destination) &&
           str_eq(a->tlvs, b->tlvs);
}

/* Callers offer all that has come so far, so the splits of an input are its prefixes. Each is a copy of its own size,
 * for AddressSanitizer to guard. */
static void test_any_split_parses_alike(void **state)
{
    (void)state;
    unsigned accepted = 0;
    unsigned refused = 0;
    for (int round = 0; round < 3000; round++) {
        struct pool *pool = pool_create();
        struct str input = any_input(pool);
        struct proxy_header *whole = NULL;
        const char *problem = NULL;
        ssize_t expected = proxy_protocol_parse(input, &whole, &problem);
        accepted += expected > 0;
        refused += expected < 0;

        bool has_decided = false;
        for (size_t len = 1; len <= input.len; len++) {
            struct proxy_header *header = NULL;
            struct str prefix = str_of(memcpy(pool_raw(pool, len), input.ptr, len), len);
            ssize_t result = proxy_protocol_parse(prefix, &header, &problem);
            has_decided |= result != 0;
            assert_int_equal(result, has_decided ? expected : 0);
            assert_true(same_header(header, has_decided ? whole : NULL));
            if (expected > 0)
                assert_int_equal(has_decided, len >= (size_t)expected);
            free(header);
        }
        free(whole);
        pool_destroy(pool);
    }
    assert_true(accepted > 500 && refused > 500);
}

int main(void)
{
    const struct CMUnitTest tests[] = {cmocka_unit_test(test_round_trips),
                                       cmocka_unit_test(test_any_split_parses_alike)};
    return cmocka_run_group_tests(tests, NULL, NULL);
}
