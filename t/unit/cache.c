/* The cache's counters, which each loop keeps for itself. */
#include "config.h"

#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>

#include <cmocka.h>

#if WEIR_HAVE_HTTP_CACHE
#include "http/cache/zone.h"

static void totals_sum_the_loops(void **state)
{
    static struct cache_zone zone;

    for (thread_loop_index = 0; thread_loop_index < 3; thread_loop_index++)
        zone_count(&zone, CACHE_HIT, COUNT_RESPONSES, 100);
    zone_count(&zone, CACHE_MISS, COUNT_RESPONSES_WRITTEN, 7);
    struct cache_totals totals = cache_totals(&(struct cache){.zone = &zone});

    assert_int_equal(totals.by_status[CACHE_HIT].responses, 3);
    assert_int_equal(totals.by_status[CACHE_HIT].bytes, 300);
    assert_int_equal(totals.by_status[CACHE_MISS].responses, 0);
    assert_int_equal(totals.by_status[CACHE_MISS].responses_written, 1);
    assert_int_equal(totals.by_status[CACHE_MISS].bytes_written, 7);
    assert_true(totals.cold);
}

int main(void)
{
    const struct CMUnitTest tests[] = {cmocka_unit_test(totals_sum_the_loops)};

    return cmocka_run_group_tests(tests, NULL, NULL);
}
#else
int main(void)
{
    return 0;
}
#endif
