/* The basic types, each against a plain model or known answers. */
#include "core/addr.h"
#include "core/chain.h"
#include "core/date.h"
#include "core/escape.h"
#include "core/table.h"
#include "http/uri.h"
#include "os/memory.h"

#include <setjmp.h>
#include <stdlib.h>

#include <cmocka.h>

static unsigned seed = 1;
static struct pool *pool;

static size_t below(size_t limit)
{
    return (size_t)rand_r(&seed) % limit;
}

static void bytes_keep_their_order_through_chains(void **state)
{
    struct chain first = {0}, second = {0};
    size_t written = 0, read = 0;
    static char bytes[40000];

    for (int round = 0; round < 3000; round++) {
        struct chain shared = {0};
        size_t len = below(round % 7 ? 100 : sizeof bytes);

        for (size_t i = 0; i < len; i++)
            bytes[i] = (char)(written++ % 251);
        chain_copy(&first, str_of(bytes, len));
        chain_share(&shared, &first);
        chain_copy(&shared, STR("must not show in the chain that it shares with"));
        chain_move(&second, &first, below(first.len + 1));
        chain_clear(&shared);
        len = below(MIN(second.len, sizeof bytes) + 1);
        assert_true(chain_read(&second, bytes, len));
        for (size_t i = 0; i < len; i++)
            assert_int_equal((uint8_t)bytes[i], read++ % 251);
        assert_int_equal(first.len + second.len, written - read);
    }
    chain_clear(&first);
    chain_clear(&second);
}

static void table_matches_its_model(void **state)
{
    struct table table = {0};
    struct str keys[500];
    bool present[COUNT_OF(keys)] = {0};

    for (size_t i = 0; i < COUNT_OF(keys); i++)
        keys[i] = pool_number(pool, i);
    for (int round = 0; round < 50000; round++) {
        size_t i = below(COUNT_OF(keys));
        bool adds = below(2);
        const void *before = adds ? table_put(&table, keys[i], &keys[i]) : table_remove(&table, keys[i]);

        assert_ptr_equal(before, present[i] ? &keys[i] : NULL);
        present[i] = adds;
    }
    table_clear(&table);
}

static void paths_are_normalised_and_stay_under_the_root(void **state)
{
    static const char *const cases[][2] = {
        {"/a/./b/../c", "/a/c"},
        {"//a///b", "/a/b"},
        {"/a/%2e%2E/b", "/b"},
        {"/a/..", "/"},
        {"/a/...", "/a/..."},
        {"/a%2f..%2fb", "/b"},
        {"/%252e%252e/", "/%2e%2e/"},
        {"/a#b?c", "/a"},
        {"/.."},
        {"/a/../../b"},
        {"/%2e%2e%2f"},
        {"/%0"},
        {"/%00"},
        {"a"},
    };

    for (size_t i = 0; i < COUNT_OF(cases); i++) {
        struct uri_parts parts;

        assert_int_equal(uri_parse(pool, str_c(cases[i][0]), true, &parts), cases[i][1] != NULL);
        if (cases[i][1])
            assert_string_equal(pool_str(pool, parts.path).ptr, cases[i][1]);
    }
}

static void dates_are_read_in_three_forms(void **state)
{
    assert_int_equal(date_parse(STR("Sun, 06 Nov 1994 08:49:37 GMT")), 784111777);
    assert_int_equal(date_parse(STR("Sunday, 06-Nov-94 08:49:37 GMT")), 784111777);
    assert_int_equal(date_parse(STR("Sun Nov  6 08:49:37 1994")), 784111777);
    assert_int_equal(date_parse(STR("Sun, 31 Nov 1994 08:49:37 GMT")), -1);
    assert_int_equal(date_parse(STR("Sun, 06 No")), -1);
}

static void encodings_round_trip(void **state)
{
    for (int round = 0; round < 2000; round++) {
        char bytes[20];
        struct str original = str_of(bytes, below(sizeof bytes));
        struct text coded = TEXT_IN(pool);

        for (size_t i = 0; i < sizeof bytes; i++)
            bytes[i] = (char)below(256);
        text_base64(&coded, original);
        assert_true(str_eq(base64_decode(pool, text_str(&coded), false), original));
        assert_true(str_eq(unescaped(pool, escaped(pool, original, ESCAPE_URI)), original));
    }
}

static void networks_hold_their_addresses(void **state)
{
    struct cidr network;
    struct addr addr;

    assert_true(cidr_parse(&network, STR("10.1.130.7/17")) && network.had_host_bits);
    assert_true(addr_parse(&addr, STR("[::ffff:10.1.255.1]:80")) && cidr_contains(&network, &addr));
    assert_true(addr_parse(&addr, STR("10.1.127.1")) && !cidr_contains(&network, &addr));
    assert_false(cidr_parse(&network, STR("10.0.0.0/33")) || addr_parse(&addr, STR("10.0.0.1:65536")));

    static const char *const malformed[] = {"",          "1.2.3",  "1.2.3.",    "1.2.3.4.",
                                            "1.2.3.4.5", "1..3.4", "1.2.3.256", "1.2.3.a"};
    for (size_t i = 0; i < COUNT_OF(malformed); i++)
        assert_false(addr_parse_ip(&addr, str_c(malformed[i])));
}

static void framing_between_pieces_of_a_file_takes_little_memory(void **state)
{
    struct block *file = block_of_file(-1);
    struct chain chain = {0};

    chain_add_file(&chain, file, 0, 65536);
    chain_copy(&chain, STR("\r\n"));
    assert_in_range(chain.last->block->end - chain.last->ptr, 2, 2048);
    chain_clear(&chain);
    block_release(file);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(bytes_keep_their_order_through_chains),
        cmocka_unit_test(framing_between_pieces_of_a_file_takes_little_memory),
        cmocka_unit_test(table_matches_its_model),
        cmocka_unit_test(paths_are_normalised_and_stay_under_the_root),
        cmocka_unit_test(dates_are_read_in_three_forms),
        cmocka_unit_test(encodings_round_trip),
        cmocka_unit_test(networks_hold_their_addresses),
    };

    pool = pool_create();
    int failed = cmocka_run_group_tests(tests, NULL, NULL);
    pool_destroy(pool);
    free_lists_clear();
    return failed;
}
