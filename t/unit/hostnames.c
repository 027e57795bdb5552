/* Which pattern a host name matches, and which patterns are refused. */
#include "core/hostnames.h"

#include <setjmp.h>
#include <stdarg.h>

#include <cmocka.h>

static enum hostnames_result add(struct hostnames *names, const char *pattern)
{
    return hostnames_add(names, str_c(pattern), (void *)pattern);
}

static const char *find(const struct hostnames *names, const char *name)
{
    const char *pattern = hostnames_find(names, str_c(name));
    return pattern ? pattern : "none";
}

static void exact_then_longest_leading_then_longest_trailing(void **state)
{
    (void)state;
    struct hostnames names = {.pool = pool_create()};
    const char *const patterns[] = {"WWW.a.test", "*.a.test", "*.b.a.test", ".c.test", "www.*", "www.d.*", ""};
    for (size_t i = 0; i < COUNT_OF(patterns); i++)
        assert_int_equal(add(&names, patterns[i]), HOSTNAME_ADDED);
    const char *const cases[][2] = {
        {"www.a.test", "WWW.a.test"},
        {"www.x.a.test", "*.a.test"},
        {"x.b.a.test", "*.b.a.test"},
        {"b.a.test", "*.a.test"},
        {"a.test", "none"},
        {"xa.test", "none"},
        {"c.test", ".c.test"},
        {"x.y.c.test", ".c.test"},
        {"www.d.x.y", "www.d.*"},
        {"www.d", "www.*"},
        {"www", "none"},
        {"", ""},
    };
    for (size_t i = 0; i < COUNT_OF(cases); i++)
        assert_string_equal(find(&names, cases[i][0]), cases[i][1]);
    pool_destroy(names.pool);
}

static void conflicts_and_malformed_wildcards(void **state)
{
    (void)state;
    struct hostnames names = {.pool = pool_create()};
    assert_int_equal(add(&names, ".a.test"), HOSTNAME_ADDED);
    assert_int_equal(add(&names, "A.test"), HOSTNAME_CONFLICT);
    assert_int_equal(add(&names, "*.a.test"), HOSTNAME_CONFLICT);
    assert_string_equal(find(&names, "a.test"), ".a.test");
    const char *const malformed[] = {"*", "*.", "a*.test", "a.*.test", "*.a.*", "a..test"};
    for (size_t i = 0; i < COUNT_OF(malformed); i++)
        assert_int_equal(add(&names, malformed[i]), HOSTNAME_INVALID);
    pool_destroy(names.pool);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(exact_then_longest_leading_then_longest_trailing),
        cmocka_unit_test(conflicts_and_malformed_wildcards),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
