/* HTTP/1's syntax: the scanners agree, and a chunked body parses alike however it is split. */
#include "http/h1/parse.h"
#include "http/h1/scan.h"
#include "os/memory.h"

#include <setjmp.h>
#include <stdlib.h>

#include <cmocka.h>

static unsigned seed = 1;

static size_t below(size_t limit)
{
    return (size_t)rand_r(&seed) % limit;
}

static void scanners_agree(void **state)
{
    for (int round = 0; round < 20000; round++) {
        size_t len = below(200);
        char *bytes = malloc(len + 1);

        for (size_t i = 0; i < len; i++)
            bytes[i] = (char)below(256);
        assert_int_equal(h1_scan(str_of(bytes, len)), h1_scan_portably(str_of(bytes, len)));
        free(bytes);
    }
}

/* Random bytes seldom put the first stop late in a long line, so every place is tried too. */
static void scanners_find_every_stop(void **state)
{
    for (size_t len = 1; len <= 100; len++) {
        char *bytes = memset(malloc(len), 0x8d, len);

        for (size_t place = 0; place < len; place++) {
            for (size_t stop = 0; stop < sizeof("\r\n"); stop++) {
                bytes[place] = "\r\n"[stop];
                assert_int_equal(h1_scan(str_of(bytes, len)), place);
                assert_int_equal(h1_scan_portably(str_of(bytes, len)), place);
            }
            bytes[place] = '\t';
        }
        assert_int_equal(h1_scan(str_of(bytes, len)), len);
        free(bytes);
    }
}

/* What the parser makes of `wire` when it arrives at most `step` bytes at a time, as text. */
static struct str outcome(struct pool *pool, struct str wire, size_t step)
{
    struct h1_body body = {.state = BODY_CHUNK_SIZE};
    struct text result = TEXT_IN(pool);
    size_t taken = 0;
    ssize_t len = 0;

    for (size_t arrived = 0; arrived < wire.len && len >= 0;) {
        struct h1_piece piece;

        arrived += step < wire.len ? 1 + below(step) : wire.len;
        while ((len = h1_body_next(&body, str_drop(str_take(wire, arrived), taken), &piece)) > 0) {
            taken += (size_t)len;
            text_add(&result, piece.data);
            text_add(&result, piece.trailer.value);
        }
    }
    text_printf(&result, "|%s|%zu", len < 0 ? "bad" : body.state == BODY_DONE ? "done" : "more", taken);
    return text_str(&result);
}

static void any_split_parses_alike(void **state)
{
    const struct str good = STR("5;a=b\r\nhello\r\n00A\r\n\r\n, world!\r\n0\r\nT: v\r\n\r\nnext");
    struct pool *pool = pool_create();

    assert_string_equal(outcome(pool, good, SIZE_MAX).ptr, "hello\r\n, world!v|done|42");
    for (int round = 0; round < 5000; round++) {
        char *wire = memcpy(pool_raw(pool, good.len), good.ptr, good.len);

        for (size_t edits = below(3); edits; edits--)
            wire[below(good.len)] = "\r\n0f; :x"[below(9)];
        assert_true(str_eq(outcome(pool, str_of(wire, good.len), SIZE_MAX), outcome(pool, str_of(wire, good.len), 4)));
    }
    pool_destroy(pool);
}

int main(void)
{
    const struct CMUnitTest tests[] = {cmocka_unit_test(scanners_agree), cmocka_unit_test(scanners_find_every_stop),
                                       cmocka_unit_test(any_split_parses_alike)};
    int failed = cmocka_run_group_tests(tests, NULL, NULL);

    free_lists_clear();
    return failed;
}
