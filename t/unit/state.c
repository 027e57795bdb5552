/* Named state lives while any cycle or thread holds it. */
#include "core/state.h"
#include "os/memory.h"

#include <pthread.h>
#include <setjmp.h>
#include <stdarg.h>

#include <cmocka.h>

static atomic_int alive;

static void count_in(void *state)
{
    *(int *)state = 1;
    alive++;
}

static void count_out(void *state)
{
    *(int *)state = 0;
    alive--;
}

static const struct state_kind kind = {"one", sizeof(int), count_in, count_out}, other_kind = {"other", sizeof(int)};

static void the_next_cycle_adopts_by_kind_and_name(void **unused)
{
    (void)unused;
    struct cycle old = {.pool = pool_create()}, next = {.pool = pool_create()};
    int *kept = state_adopt(&old, &kind, STR("kept"));
    assert_ptr_not_equal(state_adopt(&old, &kind, STR("dropped")), kept);
    assert_ptr_not_equal(state_adopt(&old, &other_kind, STR("kept")), kept);
    assert_ptr_equal(state_adopt(&next, &kind, STR("kept")), kept);
    assert_int_equal((uintptr_t)kept % CACHE_LINE, 0);
    pool_destroy(old.pool);
    state_hold(kept);
    pool_destroy(next.pool);
    assert_int_equal(alive, 1);
    assert_true(str_is(state_name(kept), "kept"));
    state_release(kept);
    assert_int_equal(alive, 0);
}

static void *adopt_and_release(void *dead)
{
    for (int i = 0; i < 5000; i++) {
        struct cycle cycle = {.pool = pool_create()};
        *(int *)dead += !*(int *)state_adopt(&cycle, &kind, STR("contended"));
        pool_destroy(cycle.pool);
    }
    free_lists_clear();
    return NULL;
}

static void a_load_never_adopts_what_another_thread_destroys(void **unused)
{
    (void)unused;
    int dead[2] = {0};
    pthread_t thread;
    assert_int_equal(pthread_create(&thread, NULL, adopt_and_release, &dead[0]), 0);
    adopt_and_release(&dead[1]);
    pthread_join(thread, NULL);
    assert_int_equal(dead[0] + dead[1], 0);
    assert_int_equal(alive, 0);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(the_next_cycle_adopts_by_kind_and_name),
        cmocka_unit_test(a_load_never_adopts_what_another_thread_destroys),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
