/* Gathers `backend` lines by pattern, and makes a group for each set of backends. */
#include "http/routes/table.h"
#include "http/mruby/script.h"
#include "upstream/balancers/hash.h"

#define MOST_BACKENDS 10000 /* of one pattern */

struct route_table *route_table_create(const struct route_settings *settings)
{
    struct pool *pool = pool_create();
    struct route_table *table = POOL_NEW(pool, struct route_table);

    table->pool = table->by_pattern.pool = table->groups.pool = pool;
    table->settings = settings;
    atomic_init(&table->refs, 1);
    return table;
}

struct route_table *route_table_hold(struct route_table *table)
{
    atomic_fetch_add_explicit(&table->refs, 1, memory_order_relaxed);
    return table;
}

void route_table_release(struct route_table *table)
{
    if (table && atomic_fetch_sub_explicit(&table->refs, 1, memory_order_acq_rel) == 1)
        pool_destroy(table->pool);
}

static struct str look_up(struct route_table *table, struct upstream_server *server, struct conf *cf)
{
    if (server->resolve || !server_has_name(server))
        return STR_NULL;
    if (!cf)
        return pool_printf(table->pool, "the name \"%.*s\" needs the \"dns\" parameter here", STR_ARG(server->host));
    addr_array found = conf_resolve(cf, server->host, server->port);

    ARRAY_FOR(addr, &found)
        if (table->settings->family == AF_UNSPEC || table->settings->family == addr->any.sa_family)
            ARRAY_PUSH(table->pool, &server->addresses)->addr = *addr;
    if (server->addresses.count)
        return STR_NULL;
    return pool_printf(table->pool, "host not found in backend \"%.*s\"", STR_ARG(server->name));
}

static struct str find_script(struct route_table *table, struct str path, struct conf *cf, const struct script **script)
{
    const struct route_settings *settings = table->settings;

    if (!WEIR_HAVE_HTTP_MRUBY)
        return STR("\"mruby\" needs the http_mruby module");
    *script = cf ? script_load(cf, path, settings->ignores_script_errors) : script_find(settings->cycle, path);
    return *script ? STR_NULL : pool_printf(table->pool, "the script \"%.*s\" is not loaded", STR_ARG(path));
}

static bool is_same_affinity(const struct affinity *a, const struct affinity *b)
{
    return a->kind == b->kind && str_eq(a->cookie_name, b->cookie_name) && str_eq(a->cookie_path, b->cookie_path) &&
           a->security == b->security;
}

static bool merge_timeout(uint64_t *timeout, uint64_t given)
{
    if (!*timeout)
        *timeout = given;
    return !given || given == *timeout;
}

/* Returns NULL, or the parameter on which the line disagrees with the route's other backends. */
static const char *merge(struct route *route, const struct route_line *line, const struct script *script)
{
    struct route_options *options = &route->options;
    const struct route_options *given = &line->options;

    if (!options->affinity.kind)
        options->affinity = given->affinity;
    if (given->affinity.kind && !is_same_affinity(&options->affinity, &given->affinity))
        return "affinity";
    if (!route->script)
        route->script = script;
    if (script && script != route->script)
        return "mruby";
    if (!merge_timeout(&options->read_timeout, given->read_timeout))
        return "read-timeout";
    if (!merge_timeout(&options->write_timeout, given->write_timeout))
        return "write-timeout";
    for (size_t i = 0; line->server.group_weight && i < route->servers.count; i++) {
        const struct upstream_server *other = &route->servers.items[i];

        if (other->group_weight && other->group_weight != line->server.group_weight &&
            str_eq(other->group, line->server.group))
            return "group-weight";
    }
    options->needs_tls |= given->needs_tls;
    options->does_not_forward |= given->does_not_forward;
    return NULL;
}

static struct route *route_for(struct route_table *table, struct str pattern)
{
    struct route *route = table_get(&table->by_pattern, pattern);

    if (route)
        return route;
    route = *ARRAY_PUSH(table->pool, &table->routes) = POOL_NEW(table->pool, struct route);
    route->pattern = pattern;
    /* Most have one backend. */
    route->servers = (upstream_server_array){POOL_NEW(table->pool, struct upstream_server), 0, 1};
    table_put(&table->by_pattern, pattern, route);
    patterns_add(&table->patterns, table->pool, pattern, route);
    return route;
}

struct str route_table_add(struct route_table *table, struct str text, struct conf *cf)
{
    struct route_line line;
    const struct script *script = NULL;
    struct str problem = route_line_parse(&line, table->pool, pool_str(table->pool, text));

    if (!problem.ptr && (table->pattern_count += line.patterns.count) > ROUTE_MOST_PATTERNS)
        problem = pool_printf(table->pool, "the lines have more than %d patterns in all", ROUTE_MOST_PATTERNS);
    if (!problem.ptr)
        problem = look_up(table, &line.server, cf);
    if (!problem.ptr && line.options.script_path.len)
        problem = find_script(table, line.options.script_path, cf, &script);
    if (problem.ptr)
        return problem;
    ARRAY_FOR(pattern, &line.patterns) {
        struct route *route = route_for(table, *pattern);
        const char *parameter = merge(route, &line, script);

        if (parameter)
            return pool_printf(table->pool, "the backends of pattern \"%s\" disagree about \"%s\"", pattern->ptr,
                               parameter);
        if (route->servers.count == MOST_BACKENDS)
            return pool_printf(table->pool, "pattern \"%s\" has more than %d backends", pattern->ptr, MOST_BACKENDS);
        *ARRAY_PUSH(table->pool, &route->servers) = line.server;
    }
    return STR_NULL;
}

struct str route_table_check(const struct route_table *table)
{
    return table_get(&table->by_pattern, STR("/")) ? STR_NULL : STR("no backend has the catch-all pattern \"/\"");
}

static struct str definition_of(struct route *route, struct pool *pool)
{
    const struct affinity *affinity = &route->options.affinity;
    struct text text = TEXT_IN(pool);

    if (affinity->kind)
        text_printf(&text, "%d;%.*s;%.*s;%d", affinity->kind, STR_ARG(affinity->cookie_name),
                    STR_ARG(affinity->cookie_path), affinity->security);
    ARRAY_FOR(server, &route->servers) {
        if (affinity->kind) {
            server->weight = 1;
            server->group_weight = 0;
            server->group = STR_NULL;
        }
        str_array parameters = server_parameters(server, pool);

        text_printf(&text, "\n%.*s", STR_ARG(server->name));
        ARRAY_FOR(parameter, &parameters)
            text_printf(&text, ";%.*s", STR_ARG(*parameter));
    }
    return text_str(&text);
}

static struct upstream *create_group(struct route_table *table, const struct route *route, struct upstream_state *state)
{
    const struct route_settings *settings = table->settings;
    const struct affinity *affinity = &route->options.affinity;
    struct upstream_plan *plan = POOL_NEW(table->pool, struct upstream_plan);

    *plan = *upstream_conf(settings->scope);
    plan->scope = settings->scope;
    plan->servers = route->servers;
    plan->keepalive = settings->keepalive;
    if (affinity->kind == AFFINITY_IP)
        plan->balancing = (struct balancing){&balancer_consistent_hash, settings->client_address};
    if (affinity->kind == AFFINITY_COOKIE)
        plan->sticky.method =
            sticky_cookie_create(table->pool, affinity->cookie_name, affinity->cookie_path, affinity->security);
    return upstream_create(table->pool, pool_printf(table->pool, "%s:%s", settings->name.ptr, route->pattern.ptr), plan,
                           state);
}

void route_table_start(struct route_table *table, const struct route_table *previous)
{
    ARRAY_FOR(each, &table->routes) {
        struct route *route = *each;
        struct pool *scratch = pool_create();
        struct str definition = definition_of(route, scratch);

        route->group = table_get(&table->groups, definition);
        if (!route->group) {
            const struct upstream *old = previous ? table_get(&previous->groups, definition) : NULL;

            route->group = create_group(table, route, old ? old->state : NULL);
            table_put(&table->groups, pool_str(table->pool, definition), route->group);
        }
        pool_destroy(scratch);
    }
}
