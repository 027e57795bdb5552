/* PROXY protocol headers that weir writes, read back by its parser. */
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

int main(void)
{
    const struct CMUnitTest tests[] = {cmocka_unit_test(test_round_trips)};
    return cmocka_run_group_tests(tests, NULL, NULL);
}
