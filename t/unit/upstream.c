/* The rotation against its definition, and live edits of a group. */
#include "config.h"
#include "os/memory.h"
#include "os/random.h"
#include "upstream/group.h"

#include <setjmp.h>
#include <stdarg.h>

#include <cmocka.h>

#define MEMBERS 37

struct member {
    bool present;
    uint32_t weight;
    int64_t credit;
};

static uint32_t play_by_definition(struct member *members)
{
    uint32_t best = ROTATION_NOBODY;
    int64_t total = 0;
    for (uint32_t i = 0; i < MEMBERS; i++) {
        if (!members[i].present)
            continue;
        members[i].credit += members[i].weight;
        total += members[i].weight;
        if (best == ROTATION_NOBODY || members[i].credit > members[best].credit)
            best = i;
    }
    if (best != ROTATION_NOBODY)
        members[best].credit -= total;
    return best;
}

static void rotation_matches_its_definition(void **unused)
{
    (void)unused;
    static const uint32_t limits[] = {2, 9, SERVER_MAX_WEIGHT * FULL_SHARE};
    for (size_t i = 0; i < COUNT_OF(limits); i++) {
        struct pool *pool = pool_create();
        struct member members[MEMBERS] = {0};
        struct rotation rotation;
        rotation_init(&rotation, pool, MEMBERS);
        for (unsigned round = 0; round < 100000; round++) {
            if (random_fast() % 16 == 0) {
                uint32_t index = (uint32_t)(random_fast() % MEMBERS);
                members[index].present = random_fast() % 3;
                members[index].weight = (uint32_t)(random_fast() % limits[i]);
                rotation_set(&rotation, index, members[index].present, members[index].weight);
            }
            assert_int_equal(rotation_next(&rotation), play_by_definition(members));
        }
        pool_destroy(pool);
    }
}

static struct upstream_server parse(struct pool *pool, struct str line)
{
    struct upstream_server server;
    assert_null(server_start(&server, pool, str_cut(&line, ' '), 80));
    for (struct str parameter; str_next_item(&line, ' ', &parameter);)
        assert_null(server_set(&server, parameter));
    assert_null(server_finish(&server));
    return server;
}

static struct upstream_state *load(struct pool *pool, struct upstream_state *state, const char *lines)
{
    struct upstream_plan *plan = POOL_NEW(pool, struct upstream_plan);
    for (struct str rest = str_c(lines), line; str_next_item(&rest, ';', &line);)
        *ARRAY_PUSH(pool, &plan->servers) = parse(pool, line);
    return upstream_create(pool, STR("app"), plan, state)->state;
}

static const char *describe(struct pool *pool, struct upstream_state *state)
{
    struct text text = TEXT_IN(pool);
    struct peers_report report = peers_report(state, pool);
    ARRAY_FOR(peer, &report.peers)
        text_printf(&text, "%s*%u %s;", peer->name.ptr, peer->weight, peer_condition_name(peer->condition));
    return text_str(&text).ptr;
}

static void put(struct pool *pool, struct upstream_state *state, const char *line)
{
    struct upstream_server server = parse(pool, str_c(line));
    assert_null(peers_put_server(state, &server));
}

static void live_edits_outlive_a_reload_unless_their_line_changes(void **unused)
{
    (void)unused;
    struct pool *pool = pool_create();
    struct upstream_state *state = load(pool, NULL, "127.0.0.1:1; 127.0.0.1:2");
    put(pool, state, "127.0.0.1:1 drain");
    put(pool, state, "127.0.0.1:3 weight=3");
    put(pool, state, "127.0.0.1:4");
    assert_true(peers_remove_server(state, STR("127.0.0.1:2")));
    assert_true(peers_remove_server(state, STR("127.0.0.1:4")));
    assert_false(peers_remove_server(state, STR("127.0.0.1:2")));
    assert_int_equal(peers_servers(state, pool, true).count, 3);

    load(pool, state, "127.0.0.1:1; 127.0.0.1:2");
    assert_string_equal(describe(pool, state), "127.0.0.1:1*1 draining;127.0.0.1:3*3 up;");
    load(pool, state, "127.0.0.1:1 weight=5; 127.0.0.1:2 down");
    assert_string_equal(describe(pool, state), "127.0.0.1:1*5 up;127.0.0.1:2*1 down;127.0.0.1:3*3 up;");
    pool_destroy(pool);
}

static void statistics_outlive_an_edit(void **unused)
{
    (void)unused;
    struct pool *pool = pool_create();
    struct upstream_state *state = load(pool, NULL, "127.0.0.1:1");
    static const unsigned statuses[] = {200, 503, 200};
    for (size_t i = 0; i < COUNT_OF(statuses); i++) {
        struct choice choice = {.balancing = &(struct balancing){0}};
        struct upstream_try try = {.status = statuses[i], .bytes_sent = 10, .bytes_received = 100};
        assert_int_equal(peers_pick(state, &choice), PICK_MADE);
        peers_give_back(state, &choice, &try, statuses[i] == 200 ? TRY_SUCCEEDED : TRY_FAILED, NULL);
    }
    put(pool, state, "127.0.0.1:1 sid=new");

    const struct peer_statistics *statistics = &peers_report(state, pool).peers.items[0].statistics;
    assert_int_equal(statistics->selected, 3);
    assert_int_equal(statistics->fails, 1);
    assert_int_equal(statistics->bytes_sent + statistics->bytes_received, 330);
    assert_int_equal(statistics->response_kinds, 2);
    assert_int_equal(statistics->responses[0].count, 2);
    pool_destroy(pool);
}

#if WEIR_HAVE_HTTP_V2
#define PROTO "proto=h2"
#else
#define PROTO "proto=http/1.1"
#endif

static void parameters_are_written_as_they_are_read(void **unused)
{
    (void)unused;
    struct pool *pool = pool_create();
    struct upstream_server server = parse(pool, STR("a.test " PROTO " route=r fail_timeout=2s backup rise=2"));
    str_array parameters = server_parameters(&server, pool);
    struct text text = TEXT_IN(pool);
    ARRAY_FOR(parameter, &parameters)
        text_printf(&text, " %.*s", STR_ARG(*parameter));
    assert_string_equal(text_str(&text).ptr, " max_fails=0 fail_timeout=2000ms backup sid=r fall=0 rise=2 " PROTO);
    pool_destroy(pool);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(rotation_matches_its_definition),
        cmocka_unit_test(live_edits_outlive_a_reload_unless_their_line_changes),
        cmocka_unit_test(statistics_outlive_an_edit),
        cmocka_unit_test(parameters_are_written_as_they_are_read),
    };
    int failed = cmocka_run_group_tests(tests, NULL, NULL);
    free_lists_clear();
    return failed;
}
