/* The loader's promises to modules, checked with two modules made for the purpose in place of the build's. */
#include "core/bundle.h"
#include "core/regex.h"
#include "core/report.h"
#include "core/state.h"
#include "core/template.h"
#include "os/memory.h"

#include <setjmp.h>
#include <stdarg.h>
#include <sys/mman.h>
#include <unistd.h>

#include <cmocka.h>

struct plain_conf {
    int64_t number;
    str_array list, local;
    const struct template *value;
    struct str directory;
};

struct shared_conf {
    uint64_t timeout;
};

MODULE_CONF(plain, struct plain_conf)
MODULE_CONF_VARIANTS(shared, struct shared_conf)

static struct pool *pool;
static unsigned errors_logged, getter_runs, locals_destroyed;

void log_error(const struct log *log, enum log_level level, int error, const char *format, ...)
{
    (void)log, (void)level, (void)error, (void)format;
    errors_logged++;
}

static bool open_block(struct conf *cf, void *field)
{
    (void)field;
    return conf_open_block(cf, (enum level)cf->directive->value.min);
}

static struct str get_suffix(struct context *ctx, const struct variable *variable)
{
    return pool_printf(ctx->pool, "%u:%.*s", (unsigned)variable->arg, STR_ARG(variable->suffix));
}

static struct str get_runs(struct context *ctx, const struct variable *variable)
{
    (void)variable;
    return pool_number(ctx->pool, ++getter_runs);
}

static void destroy_local(void *local)
{
    (*(unsigned *)local)++;
}

static void begin(struct conf *cf)
{
    cycle_reserve_local(cf->cycle, destroy_local);
}

#define ANYWHERE (IN_MAIN | IN_HTTP_ANY | IN_LOCATION_IF | IN_STREAM_ANY)
#define BLOCK(level)                                                                                                   \
    {                                                                                                                  \
        open_block, 0, 0, 0, 1, "", CONF_BLOCK | CONF_REPEAT, level                                                    \
    }

static const struct directive plain_directives[] = {
    {"http", IN_MAIN, BLOCK(IN_HTTP)},
    {"stream", IN_MAIN, BLOCK(IN_STREAM)},
    {"server", IN_HTTP, BLOCK(IN_SERVER)},
    {"server", IN_STREAM, BLOCK(IN_STREAM_SERVER)},
    {"location", IN_SERVER, BLOCK(IN_LOCATION)},
    {"if", IN_LOCATION, BLOCK(IN_LOCATION_IF)},
    {"number", ANYWHERE, CONF_RANGE(struct plain_conf, number, -5, 9), "7"},
    {"list", ANYWHERE, CONF_STRS(struct plain_conf, list, CONF_MANY), "a 'b c'"},
    {"server_name", ANYWHERE, CONF_STRS(struct plain_conf, list, CONF_MANY)},
    {"local", ANYWHERE, CONF_CUSTOM(struct plain_conf, local, conf_set_strs, 1, 1, "", CONF_REPEAT | CONF_LOCAL)},
    {"value", ANYWHERE, CONF_TEMPLATE(struct plain_conf, value), "[$of_a_module_left_out]"},
    {"directory", ANYWHERE, CONF_DIRECTORY(struct plain_conf, directory), "by default"},
    {0},
};

static const struct variable plain_variables[] = {
    {"p_", VAR_HTTP | VAR_PREFIX, get_suffix, 1},
    {"p_long_", VAR_HTTP | VAR_PREFIX, get_suffix, 2},
    {"p_long_exact", VAR_HTTP, get_suffix, 3},
    {"once", VAR_BOTH | VAR_CACHED, get_runs},
    {0},
};

static const struct directive shared_directives[] = {
    {"timeout", ANYWHERE, CONF_MSEC(struct shared_conf, timeout), "1s"},
    {"only", ANYWHERE, CONF_MSEC(struct shared_conf, timeout), NULL, NULL, 1 << 1},
    {0},
};

static const struct directive_prefix prefixes[] = {{"a_"}, {"b_", "plain"}, {"c_", "absent"}, {0}};

const struct module plain_module = {.name = "plain",
                                    .directives = plain_directives,
                                    .variables = plain_variables,
                                    .conf_size = sizeof(struct plain_conf),
                                    .begin = begin};
const struct module shared_module = {
    .name = "shared", .directives = shared_directives, .prefixes = prefixes, .conf_size = sizeof(struct shared_conf)};
unsigned plain_slot, shared_slot;
const struct module_entry module_entries[] = {{&shared_module, &shared_slot}, {&plain_module, &plain_slot}, {0}};
const char *const modules_left_out[] = {"absent", NULL};

static const char *first_message;

static void produce_text(struct bundle_item *item, struct pool *in, const void *text)
{
    item->data = pool_str(in, str_c(text));
}

static void unshare(void *cycle)
{
    cycle_unshare(cycle);
}

/* The cycle lasts until the tests end. */
static struct cycle *load(const char *text)
{
    const struct cycle_options options = {.prefix = "/prefix/", .conf_path = "/conf/main"};
    struct bundle *bundle = bundle_create();
    bundle_get(bundle, STR("file:/conf/main"), produce_text, text);
    struct conf_report report = {.pool = pool};
    struct cycle *cycle = cycle_load(&options, bundle, &report);
    first_message = report.messages.count ? report.messages.items[0].text.ptr : "";
    if (cycle)
        pool_cleanup(pool, unshare, cycle);
    return cycle;
}

static const struct scope *first_server(const struct cycle *cycle)
{
    return cycle->realms[REALM_HTTP]->first_child;
}

static const char *joined(str_array list)
{
    struct text text = TEXT_IN(pool);
    ARRAY_FOR(item, &list) {
        text_printf(&text, "<%s>", item->ptr);
    }
    return text_str(&text).ptr;
}

static void blocks_inherit_what_is_said_after_them(void **state)
{
    (void)state;
    const struct cycle *cycle = load("http { server { } server { number -5; list x; server_name y; } number 2; }");
    const struct scope *bare = first_server(cycle), *own = bare->next_sibling;
    assert_int_equal(plain_conf(cycle->root)->number, 7);
    assert_int_equal(plain_conf(bare)->number, 2);
    assert_true(plain_conf(own)->number == -5);
    assert_string_equal(joined(plain_conf(bare)->list), "<a><b c>");
    assert_string_equal(joined(plain_conf(own)->list), "<x><y>");
    assert_false(conf_owns(bare, plain_slot));
    assert_true(conf_owns(own, plain_slot));
    assert_null(conf_given(bare, "number"));
    assert_string_equal(conf_inherited(bare, "number")->args[0].ptr, "2");
}

static void a_local_field_reaches_only_an_if(void **state)
{
    (void)state;
    const struct scope *server = first_server(load("http { server { local s; location a { } "
                                                   "location b { local l; if x { } } } }"));
    assert_string_equal(joined(plain_conf(server)->local), "<s>");
    assert_string_equal(joined(plain_conf(server->first_child)->local), "");
    assert_string_equal(joined(plain_conf(server->first_child->next_sibling->first_child)->local), "<l>");
}

static void each_prefix_has_its_own_settings(void **state)
{
    (void)state;
    const struct cycle *cycle = load("b_only 5ms;");
    assert_int_equal(shared_conf(cycle->root, 0)->timeout, 1000);
    assert_int_equal(shared_conf(cycle->root, 1)->timeout, 5);
    assert_true(cycle->in_use[shared_slot] && cycle->in_use[shared_slot + 1]);
    assert_false(cycle->in_use[plain_slot]);
    assert_null(load("a_only 1;"));
    assert_null(load("c_timeout 1;"));
    assert_string_equal(first_message, "unknown directive \"c_timeout\" (did you mean \"a_timeout\"?) "
                                       "(this build leaves out the modules absent) in /conf/main:1");
}

static void identity_follows_names_rather_than_places(void **state)
{
    (void)state;
    const struct scope *before = first_server(load("http { server { server_name a; location / { } } }"));
    const struct scope *other = first_server(load("http { server { server_name b; location / { } }\n"
                                                  "server { number 1; server_name a; location / { } } "
                                                  "server { server_name a; } }"));
    const struct scope *after = other->next_sibling;
    assert_true(before->first_child->identity == after->first_child->identity);
    assert_true(before->first_child->identity != other->first_child->identity);
    assert_true(after->identity != after->next_sibling->identity);
}

static void a_default_directory_is_made_only_for_a_server_that_uses_it(void **state)
{
    (void)state;
    assert_string_equal(joined(load("stream { server { } }")->directories), "");
    assert_string_equal(joined(load("http { server { } directory /own/ 1 2; }")->directories), "</own>");
    assert_string_equal(joined(load("http { server { directory own; } server { } }")->directories),
                        "</prefix/own></prefix/by default>");
}

static struct context *context_of(struct cycle *cycle)
{
    struct context *ctx = POOL_NEW(pool, struct context);
    *ctx = (struct context){.pool = pool, .cycle = cycle, .scope = cycle->root, .main = ctx};
    return ctx;
}

static const char *value_in(struct context *ctx)
{
    return pool_str(pool, template_eval(plain_conf(ctx->scope)->value, ctx)).ptr;
}

static void exact_names_beat_the_longest_prefix(void **state)
{
    (void)state;
    struct context *ctx = context_of(load("value '$p_A $p_long_b $p_long_exact';"));
    assert_string_equal(value_in(ctx), "1:a 2:b 3:");
    assert_null(ctx->values);
    assert_string_equal(variable_get(ctx, variable_find(ctx, STR("P_Long_New"))).ptr, "2:new");
    assert_null(variable_find(ctx, STR("other")));
    assert_string_equal(value_in(context_of(load(""))), "[]");
    assert_null(load("stream { value $p_a; }"));
    assert_string_equal(first_message, "unknown \"p_a\" variable in /conf/main:1");
}

static void a_cached_getter_runs_once_for_a_request_and_its_subrequests(void **state)
{
    (void)state;
    struct context *ctx = context_of(load("value $once$once;")), sub = *ctx;
    sub.pool = pool_create();
    assert_string_equal(value_in(&sub), "11");
    pool_destroy(sub.pool);
    assert_string_equal(value_in(ctx), "11");
    assert_string_equal(value_in(context_of(ctx->cycle)), "22");
}

static void a_malformed_size_is_logged(void **state)
{
    (void)state;
    struct context *good = context_of(load("value 2k;")), *bad = context_of(load("value $p_a;"));
    assert_int_equal(template_size(plain_conf(good->scope)->value, good, 9), 2048);
    assert_int_equal(template_size(plain_conf(bad->scope)->value, bad, 9), 9);
    assert_int_equal(errors_logged, 1);
}

static void a_loop_destroys_its_locals_with_its_last_reference(void **state)
{
    (void)state;
    struct cycle *cycle = load("");
    thread_loop_index = 0;
    cycle_hold(cycle_hold(cycle));
    *cycle_local(cycle, 0) = &locals_destroyed;
    cycle_release(cycle);
    assert_int_equal(atomic_load(&cycle->refs), 2);
    assert_int_equal(locals_destroyed, 0);
    cycle_release(cycle);
    assert_int_equal(atomic_load(&cycle->refs), 1);
    assert_int_equal(locals_destroyed, 1);
}

static void sizes_and_times(void **state)
{
    (void)state;
    assert_true(conf_parse_size(STR("3G")) == INT64_C(3) << 30);
    assert_int_equal(conf_parse_msec(STR("1h 30m5s7ms")), 5405007);
    assert_int_equal(conf_parse_seconds(STR("1y1M1w1d")), (365 + 30 + 7 + 1) * 86400);
    assert_int_equal(conf_parse_seconds(STR("1m30")), 90);
    const char *const bad[] = {"", "k", "-1", "1.5m", "1kb", "1s1m", "1m1m", "1 2", "9223372036854775807m"};
    for (size_t i = 0; i < COUNT_OF(bad); i++)
        assert_true(conf_parse_size(str_c(bad[i])) == -1 && conf_parse_msec(str_c(bad[i])) == -1);
    assert_true(conf_parse_seconds(STR("500ms")) == -1);
}

static void groups_of_a_run_time_pattern(void **state)
{
    (void)state;
    struct str error, groups[4];
    const struct regex *regex = regex_compile_in(pool, STR("(a)?(B+)"), true, &error);
    assert_int_equal(regex_groups(regex, STR("xbb"), groups, COUNT_OF(groups)), REGEX_MATCHED);
    assert_true(!groups[1].ptr && str_is(groups[2], "bb") && !groups[3].ptr);
    assert_int_equal(regex_match(regex, STR_NULL, NULL), REGEX_MISSED);
    assert_null(regex_compile_in(pool, STR("a)b"), false, &error));
    assert_true(str_ends(error, STR("in \"a)b\" at \")b\"")));
    regex_thread_end();
}

static struct str peek_at_pid(const char *text)
{
    int fd = memfd_create("conf", MFD_CLOEXEC);
    assert_int_equal(write(fd, text, strlen(text)), strlen(text));
    struct cycle_options options = {.prefix = "/", .conf_path = pool_printf(pool, "/proc/self/fd/%d", fd).ptr};
    struct str found = cycle_peek(&options, "pid", pool);
    close(fd);
    return found;
}

static void a_peek_looks_inside_a_block_only_if_it_is_left_open(void **state)
{
    (void)state;
    assert_string_equal(peek_at_pid("http { } pid a; stream {").ptr, "a");
    assert_string_equal(peek_at_pid("http { pid a;").ptr, "a");
    assert_null(peek_at_pid("http { map $a $b { pid a; } }").ptr);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(blocks_inherit_what_is_said_after_them),
        cmocka_unit_test(a_local_field_reaches_only_an_if),
        cmocka_unit_test(each_prefix_has_its_own_settings),
        cmocka_unit_test(identity_follows_names_rather_than_places),
        cmocka_unit_test(a_default_directory_is_made_only_for_a_server_that_uses_it),
        cmocka_unit_test(exact_names_beat_the_longest_prefix),
        cmocka_unit_test(a_cached_getter_runs_once_for_a_request_and_its_subrequests),
        cmocka_unit_test(a_malformed_size_is_logged),
        cmocka_unit_test(a_loop_destroys_its_locals_with_its_last_reference),
        cmocka_unit_test(sizes_and_times),
        cmocka_unit_test(a_peek_looks_inside_a_block_only_if_it_is_left_open),
        cmocka_unit_test(groups_of_a_run_time_pattern),
    };
    modules_init();
    pool = pool_create();
    int failures = cmocka_run_group_tests(tests, NULL, NULL);
    pool_destroy(pool);
    free_lists_clear();
    return failures;
}
