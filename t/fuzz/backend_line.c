/* nghttpx's `backend` lines, as routes_api takes them: read, made into a table and matched. Without a load in hand no
 * name is looked up, and the table is never started, so nothing reaches the network. */
#include "config.h"
#include "http/nghttpx_syntax.h"
#include "http/routes/table.h"
#include "lib/rig.h"

#if WEIR_HAVE_HTTP_ROUTES
/* A pattern without a star matches itself, and whatever else is asked finds some route. */
static void check_matching(const struct route_table *table)
{
    ARRAY_FOR(each, &table->routes) {
        struct str pattern = (*each)->pattern;
        struct str host = str_take(pattern, (size_t)str_find_char(pattern, '/')), path = str_drop(pattern, host.len);
        const struct route *found = patterns_match(&table->patterns, host, path);

        assert(found && (found == *each || str_find_char(pattern, '*') >= 0));
        assert(patterns_match(&table->patterns, pool_join(table->pool, STR("a"), host),
                              pool_join(table->pool, path, STR("b"))));
    }
}

/* A group is known by its servers' parameters, so they must read back as they are written. */
static void check_parameters(const struct upstream_server *server, struct pool *pool)
{
    struct upstream_server copy;
    str_array parameters = server_parameters(server, pool);
    const char *problem = server_start(&copy, pool, server->name, 0);

    ARRAY_FOR(parameter, &parameters)
        problem = problem ? problem : server_set(&copy, *parameter);
    assert(!problem && copy.weight == server->weight && copy.port == server->port && copy.tls == server->tls);
}
#endif

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
#if WEIR_HAVE_HTTP_ROUTES
    static const struct route_settings settings = {STR_INIT("fuzz")};
    struct route_table *table = route_table_create(&settings);

    for (struct nghttpx_reader reader = {str_of((const char *)data, size)}; nghttpx_next_option(&reader);) {
        struct route_line line;

        if (!reader.value.ptr || route_line_parse(&line, table->pool, reader.value).ptr)
            continue;
        check_parameters(&line.server, table->pool);
        /* There is no cycle in which to find a script. */
        if (!line.options.script_path.len)
            route_table_add(table, reader.value, NULL);
    }
    if (!route_table_check(table).ptr)
        check_matching(table);
    route_table_release(table);
#endif
    return 0;
}
