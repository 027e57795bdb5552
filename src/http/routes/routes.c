/* The `routes` block, and the life of its tables across loops, replacements and reloads. */
#include "http/routes/routes.h"
#include "core/state.h"
#include "event/listen.h"

#include <pthread.h>

#define KEEPER_CHECK_MS 1000

/* Outlives reloads, so that the next table finds the health of the peers. */
struct lineage {
    pthread_mutex_t lock;
    /* A table that starts takes the background work of shared groups from the one before, so tables must start in
     * the order in which they become current. This is held for that, and guards the rest. */
    pthread_mutex_t starting;
    const struct routes *owner; /* the newest cycle's block; only compared */
    struct route_table *latest;
};

/* One loop's hold on a table, counted without atomics. */
struct lease {
    struct route_table *table;
    size_t refs;
};

/* A block's share of one loop. The first loop to claim a table does its groups' background work. */
struct routes_local {
    struct routes *routes;
    struct lease *lease;
    struct route_table *kept;
    struct keeper **keepers; /* ends with NULL */
    struct timer check;
};

struct routes_list {
    struct table by_name;
};

extern unsigned http_routes_slot;

static struct table *blocks_of(struct cycle *cycle)
{
    return &((struct routes_list *)cycle_shared(cycle, http_routes_slot, sizeof(struct routes_list)))->by_name;
}

static void init_lineage(void *state)
{
    struct lineage *lineage = state;

    pthread_mutex_init(&lineage->lock, NULL);
    pthread_mutex_init(&lineage->starting, NULL);
}

static void destroy_lineage(void *state)
{
    struct lineage *lineage = state;

    route_table_release(lineage->latest);
    pthread_mutex_destroy(&lineage->lock);
    pthread_mutex_destroy(&lineage->starting);
}

static void release_lease(void *data)
{
    struct lease *lease = data;

    if (!lease || --lease->refs)
        return;
    route_table_release(lease->table);
    free(lease);
}

static struct routes_local *local_of(const struct routes *routes)
{
    return *cycle_local(routes->settings.cycle, routes->local);
}

static struct lease *current_lease(struct routes_local *local)
{
    struct routes *routes = local->routes;

    if (LIKELY(local->lease && local->lease->table == atomic_load_explicit(&routes->current, memory_order_relaxed)))
        return local->lease;
    release_lease(local->lease);
    local->lease = NEW(struct lease);
    pthread_mutex_lock(&routes->lineage->lock);
    *local->lease = (struct lease){route_table_hold(routes->current), 1};
    pthread_mutex_unlock(&routes->lineage->lock);
    return local->lease;
}

const struct route_table *routes_lease(struct routes *routes, struct http_request *r)
{
    struct lease *lease = current_lease(local_of(routes));

    lease->refs++;
    pool_cleanup(r->ctx.pool, release_lease, lease);
    return lease->table;
}

static void stop_keeping(struct routes_local *local)
{
    for (struct keeper **keeper = local->keepers; keeper && *keeper; keeper++)
        keeper_stop(*keeper);
    free(local->keepers);
    route_table_release(local->kept);
    timer_stop(&local->check);
    local->keepers = NULL;
    local->kept = NULL;
}

static void check_kept(struct timer *timer)
{
    struct routes_local *local = CONTAINER_OF(timer, struct routes_local, check);

    if (local->kept == local->routes->current)
        timer_set(timer, KEEPER_CHECK_MS);
    else
        stop_keeping(local);
}

static bool needs_keeper(const struct upstream *group)
{
    ARRAY_FOR(server, &group->plan->servers)
        if (server->resolve || server->rise)
            return true;
    return false;
}

static void start_keeping(struct routes_local *local, struct route_table *table)
{
    size_t count = 0;

    if (atomic_exchange(&table->is_claimed, true))
        return;
    stop_keeping(local);
    local->kept = route_table_hold(table);
    local->keepers = memory_zeroed((table->groups.count + 1) * sizeof(struct keeper *));
    TABLE_FOR(entry, &table->groups)
        if (needs_keeper(entry->value))
            local->keepers[count++] = keeper_start(entry->value);
    if (count)
        timer_set(&local->check, KEEPER_CHECK_MS);
    else
        stop_keeping(local);
}

static void start_table(struct lineage *lineage, struct route_table *table)
{
    route_table_start(table, lineage->latest);
    route_table_release(lineage->latest);
    lineage->latest = route_table_hold(table);
}

void routes_replace(struct routes *routes, struct route_table *table)
{
    struct lineage *lineage = routes->lineage;
    struct route_table *old = NULL;

    pthread_mutex_lock(&lineage->starting);
    if (lineage->owner == routes) {
        start_table(lineage, table);
        pthread_mutex_lock(&lineage->lock);
        old = atomic_exchange(&routes->current, route_table_hold(table));
        pthread_mutex_unlock(&lineage->lock);
    }
    pthread_mutex_unlock(&lineage->starting);
    route_table_release(old);
}

void routes_keep(struct routes *routes)
{
    if (routes->settings.cycle != cycle_current || worker_is_quitting())
        return;
    struct routes_local *local = local_of(routes);

    start_keeping(local, current_lease(local)->table);
}

static void start(struct cycle *cycle)
{
    TABLE_FOR(entry, blocks_of(cycle)) {
        struct routes *routes = entry->value;

        pthread_mutex_lock(&routes->lineage->starting);
        routes->lineage->owner = routes;
        start_table(routes->lineage, routes->current);
        pthread_mutex_unlock(&routes->lineage->starting);
    }
}

static void loop_start(struct cycle *cycle)
{
    TABLE_FOR(entry, blocks_of(cycle)) {
        struct routes *routes = entry->value;
        struct routes_local *local = *cycle_local(cycle, routes->local) = NEW(struct routes_local);

        local->routes = routes;
        local->check.fire = check_kept;
        if (thread_loop_index == 0)
            start_keeping(local, current_lease(local)->table);
    }
}

static void loop_stop(struct cycle *cycle)
{
    TABLE_FOR(entry, blocks_of(cycle))
        stop_keeping(local_of(entry->value));
}

static void destroy_local(void *data)
{
    struct routes_local *local = data;

    stop_keeping(local);
    release_lease(local->lease);
    free(local);
}

static void release_current(void *routes)
{
    route_table_release(((struct routes *)routes)->current);
}

struct routes *routes_named(struct conf *cf, struct str name)
{
    struct routes *routes = table_get(blocks_of(cf->cycle), name);

    if (!routes)
        conf_error(cf, "unknown routes \"%s\"", name.ptr);
    return routes;
}

static bool read_setting(struct conf *cf, struct route_settings *settings)
{
    static const struct conf_name families[] = {{"auto", AF_UNSPEC}, {"ipv4", AF_INET}, {"ipv6", AF_INET6}, {0}};
    struct str name = cf->node->name, value = cf->args[0];
    const struct conf_name *family = conf_find_name(families, value);
    bool is_flag = str_is(value, "on") || str_is(value, "off"), is_valid;

    if (str_is(name, "https_port")) {
        settings->https_port = str_to_number(value);
        is_valid = settings->https_port > 0 && settings->https_port <= UINT16_MAX;
    } else if (str_is(name, "match_sni")) {
        settings->matches_sni = str_is(value, "on");
        is_valid = is_flag;
    } else if (str_is(name, "ignore_script_errors")) {
        settings->ignores_script_errors = str_is(value, "on");
        is_valid = is_flag;
    } else if (str_is(name, "keepalive")) {
        settings->keepalive.connections = str_to_number(value);
        is_valid = settings->keepalive.connections >= 0;
    } else if (str_is(name, "keepalive_timeout")) {
        settings->keepalive.timeout = (uint64_t)conf_parse_msec(value);
        is_valid = conf_parse_msec(value) >= 0;
    } else if (str_is(name, "family")) {
        settings->family = family ? family->value : AF_UNSPEC;
        is_valid = family != NULL;
    } else {
        return conf_error(cf, "unknown directive \"%s\" in \"routes\"", name.ptr);
    }
    return is_valid || conf_error(cf, "invalid value \"%s\" of \"%s\"", value.ptr, name.ptr);
}

/* The backends come second, so that the order of the lines does not matter. */
static bool read_block(struct conf *cf, struct routes *routes)
{
    const struct conf_node *block = cf->node;
    bool is_good = true;

    for (const struct conf_node *line = block->children; line; line = line->next) {
        conf_point_at(cf, line);
        if (line->count != 1 || line->is_block)
            is_good = conf_error(cf, "\"%s\" takes one argument; one with a \";\" needs quotes", line->name.ptr);
        else if (!str_is(line->name, "backend"))
            is_good &= read_setting(cf, &routes->settings);
    }
    for (const struct conf_node *line = block->children; line; line = line->next) {
        conf_point_at(cf, line);
        struct str problem = line->count == 1 && str_is(line->name, "backend")
                                 ? route_table_add(routes->current, line->args[0], cf)
                                 : STR_NULL;

        if (problem.ptr)
            is_good = conf_error(cf, "%s", problem.ptr);
    }
    conf_point_at(cf, block);
    struct str problem = route_table_check(routes->current);

    return is_good && (!problem.ptr || conf_error(cf, "%s", problem.ptr));
}

static bool set_routes(struct conf *cf, void *field)
{
    static const struct state_kind lineage_kind = {"routes", sizeof(struct lineage), init_lineage, destroy_lineage};
    static const struct keepalive keepalive = {
        .connections = 1024, .requests = INT64_MAX, .lifetime = INT64_MAX, .timeout = 2000};
    struct table *blocks = blocks_of(cf->cycle);
    struct str name = cf->args[0];

    if (table_get(blocks, name))
        return conf_error(cf, "duplicate routes \"%s\"", name.ptr);
    struct routes *routes = POOL_NEW(cf->pool, struct routes);

    routes->settings = (struct route_settings){
        name, cf->cycle, cf->scope, template_compile(cf, STR("$remote_addr")), keepalive, .https_port = 443};
    routes->lineage = state_adopt(cf->cycle, &lineage_kind, name);
    routes->local = cycle_reserve_local(cf->cycle, destroy_local);
    routes->current = route_table_create(&routes->settings);
    pool_cleanup(cf->pool, release_current, routes);
    blocks->pool = cf->pool;
    table_put(blocks, name, routes);
    return read_block(cf, routes);
}

static const struct directive directives[] = {
    {"routes", IN_HTTP, CONF_ACTION(set_routes, 1, 1, "name { ... }", CONF_BLOCK | CONF_REPEAT), NULL,
     "Define backends and their patterns by nghttpx's backend lines. The block may also hold https_port, match_sni, "
     "keepalive, keepalive_timeout, family and ignore_script_errors."},
    {0},
};

const struct module http_routes_module = {
    .name = "http_routes",
    .directives = directives,
    .start = start,
    .loop_start = loop_start,
    .loop_stop = loop_stop,
};
