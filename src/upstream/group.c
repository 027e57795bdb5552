/* The upstream block and its directives, and the groups of a cycle. */
#include "upstream/group.h"

#include "core/hash.h"
#include "core/state.h"
#include "upstream/variables.h"

#define DEFAULT_QUEUE_TIMEOUT 60000
#define MIN_ZONE_SIZE ((int64_t)32 * 1024)
#define MAX_NAME 300

/* A `*_pass` that names an address. What it means is known only when its scope is complete. */
struct bare_use {
    struct upstream *group;
    const struct scope *scope;
    const struct conf_node *node;
    struct str address;
    uint16_t default_port;
};

struct realm_groups {
    upstream_array all;
    struct table blocks;    /* by lower-case name */
    struct table addresses; /* by "host:port", then for names that follow DNS " resolver" */
};

struct groups {
    struct realm_groups realms[REALM_COUNT];
    ARRAY(struct bare_use) uses;
    struct table zones; /* to the size_t that holds the size */
    unsigned keepers;   /* a local of the cycle */
};

/* What a cycle adopts. */
struct state_holder {
    struct upstream_state *state;
};

static void init_holder(void *holder)
{
    ((struct state_holder *)holder)->state = peers_create();
}

static void destroy_holder(void *holder)
{
    peers_release(((struct state_holder *)holder)->state);
}

static const struct state_kind state_kind = {"upstream", sizeof(struct state_holder), init_holder, destroy_holder};

static struct groups *groups_of(const struct cycle *cycle)
{
    return cycle->shared[upstream_slot];
}

const upstream_array *upstream_groups(const struct cycle *cycle, enum realm realm)
{
    return &groups_of(cycle)->realms[realm].all;
}

/* The lower-case host, and the port unless that is 0. */
static struct str write_key(struct text *key, struct str host, uint16_t port)
{
    bool is_path = str_istarts(host, STR("unix:"));
    for (size_t i = 0; i < host.len; i++)
        text_char(key, is_path ? host.ptr[i] : char_lower(host.ptr[i]));
    if (port && !is_path) {
        text_char(key, ':');
        text_number(key, port);
    }
    return text_str(key);
}

static struct upstream *find_in(const struct table *table, struct str host, uint16_t port)
{
    char buffer[MAX_NAME];
    struct text text = TEXT_ON(buffer, NULL);
    struct str key = write_key(&text, host, port);
    return text.truncated ? NULL : table_get(table, key);
}

struct upstream *upstream_find(const struct cycle *cycle, enum realm realm, const struct endpoint *endpoint,
                               uint16_t default_port)
{
    const struct realm_groups *groups = &groups_of(cycle)->realms[realm];
    struct upstream *group = find_in(&groups->blocks, endpoint->host, endpoint->port);
    if (group || endpoint->addr.len)
        return group;
    return find_in(&groups->addresses, endpoint->host, endpoint->port ? endpoint->port : default_port);
}

static uint64_t identity_of(struct str name, enum realm realm)
{
    return hash_stable(name, realm);
}

static void enlist(struct conf *cf, struct upstream *group, enum realm realm, struct str key, const char *kind)
{
    struct str name = pool_printf(cf->pool, "%d %s %.*s", (int)realm, kind, STR_ARG(key));
    const struct state_holder *holder = state_adopt(cf->cycle, &state_kind, name);
    group->state = holder->state;
    group->plan = POOL_NEW(cf->pool, struct upstream_plan);
    *ARRAY_PUSH(cf->pool, &groups_of(cf->cycle)->realms[realm].all) = group;
}

static bool set_upstream(struct conf *cf, void *field)
{
    (void)field;
    enum realm realm = cf->scope->realm;
    struct table *blocks = &groups_of(cf->cycle)->realms[realm].blocks;
    struct str name = cf->args[0];
    if (!name.len || name.len >= MAX_NAME)
        return conf_error(cf, "invalid upstream name \"%.*s\"", STR_ARG(name));
    if (find_in(blocks, name, 0))
        return conf_error(cf, "duplicate upstream \"%.*s\"", STR_ARG(name));

    struct str key = write_key(&TEXT_IN(cf->pool), name, 0);
    struct upstream *group = POOL_NEW(cf->pool, struct upstream);
    group->name = name;
    group->identity = identity_of(key, realm);
    group->scope = conf_open_block(cf, realm == REALM_HTTP ? IN_UPSTREAM : IN_STREAM_UPSTREAM);
    table_put(blocks, key, group);
    enlist(cf, group, realm, key, "block");
    return true;
}

struct upstream *upstream_for_endpoint(struct conf *cf, const struct endpoint *endpoint, uint16_t default_port)
{
    struct groups *groups = groups_of(cf->cycle);
    enum realm realm = cf->scope->realm;
    struct upstream *group = find_in(&groups->realms[realm].blocks, endpoint->host, endpoint->port);
    if (group)
        return group;
    if (find_in(&groups->realms[realm].blocks, endpoint->host, 0)) {
        conf_error(cf, "upstream \"%.*s\" may not have port %u", STR_ARG(endpoint->host), endpoint->port);
        return NULL;
    }

    group = POOL_NEW(cf->pool, struct upstream);
    group->name = pool_str(cf->pool, endpoint->host);
    group->identity = identity_of(
        write_key(&TEXT_IN(cf->pool), endpoint->host, endpoint->port ? endpoint->port : default_port), realm);
    *ARRAY_PUSH(cf->pool, &groups->uses) =
        (struct bare_use){group, cf->scope, cf->node, pool_str(cf->pool, endpoint->authority), default_port};
    return group;
}

bool upstream_uses_tls(const struct upstream *group)
{
    for (const struct conf_node *line = group->scope ? group->scope->node->children : NULL; line; line = line->next) {
        for (unsigned i = 1; i < line->count; i++) {
            if (str_is(line->args[i], "tls") && str_is(line->name, "server"))
                return true;
        }
    }
    return false;
}

static bool server_error(struct conf *cf, const char *problem, struct str name)
{
    return conf_error(cf, "%s in upstream \"%.*s\"", problem, STR_ARG(name));
}

/* Gives a name its addresses, or leaves it to the resolver. */
static bool look_up(struct conf *cf, struct upstream_server *server, bool resolves_all)
{
    if (server->resolve || !server_has_name(server))
        return true;
    if (resolves_all || cf->cycle->options->inspecting) {
        server->resolve = true;
        return true;
    }
    addr_array found = conf_resolve(cf, server->host, server->port);
    ARRAY_FOR(addr, &found)
        ARRAY_PUSH(cf->pool, &server->addresses)->addr = *addr;
    return found.count || conf_error(cf,
                                     "host not found in upstream \"%.*s\"; "
                                     "with \"upstream_resolve on\", weir starts without it and keeps looking",
                                     STR_ARG(server->name));
}

static bool server_overrides_location(const struct upstream_server *server)
{
    return server->protocol || server->tls || server->sni.len || server->upgrade_scheme;
}

static bool read_server(struct conf *cf, struct upstream_plan *plan)
{
    bool is_http = cf->scope->realm == REALM_HTTP;
    struct upstream_server server;
    const char *problem = server_start(&server, cf->pool, cf->args[0], server_default_port(cf->scope->realm));
    if (problem)
        return server_error(cf, problem, cf->args[0]);
    for (unsigned i = 1; i < cf->count; i++) {
        if (server_set(&server, cf->args[i]) || (!is_http && server_overrides_location(&server)))
            return conf_error(cf, "invalid parameter \"%.*s\"", STR_ARG(cf->args[i]));
    }
    problem = server_finish(&server);
    if (!problem)
        problem = balancer_refuses(plan->balancing.balancer, &server);
    if (problem)
        return server_error(cf, problem, server.name);

    for (size_t i = 0; server.group_weight && i < plan->servers.count; i++) {
        const struct upstream_server *other = &plan->servers.items[i];
        if (other->group_weight && other->group_weight != server.group_weight && str_eq(other->group, server.group))
            return conf_error(cf, "group \"%.*s\" already has group_weight=%u", STR_ARG(server.group),
                              other->group_weight);
    }
    if (!look_up(cf, &server, plan->resolves_all))
        return false;
    plan->allows_tls |= server.tls;
    *ARRAY_PUSH(cf->pool, &plan->servers) = server;
    return true;
}

/* Servers are read when the rest of their block is known, so that the order of directives does not matter. */
static bool defer_server(struct conf *cf, void *field)
{
    (void)cf;
    (void)field;
    return true;
}

static void finish_scope(struct conf *cf)
{
    if (!(cf->scope->level & IN_GROUP))
        return;
    const struct conf_node *block = cf->scope->node;
    struct upstream *group = find_in(&groups_of(cf->cycle)->realms[cf->scope->realm].blocks, block->args[0], 0);
    *group->plan = *upstream_conf(cf->scope);
    group->plan->scope = cf->scope;
    group->keepalive = group->plan->keepalive;

    bool has_primary = false, has_error = false;
    for (const struct conf_node *line = block->children; line; line = line->next) {
        if (!str_is(line->name, "server"))
            continue;
        conf_point_at(cf, line);
        if (line->count && read_server(cf, group->plan))
            has_primary |= !group->plan->servers.items[group->plan->servers.count - 1].backup;
        else
            has_error = true;
    }
    conf_point_at(cf, block);
    if (has_error || has_primary)
        return;
    if (group->plan->servers.count)
        conf_error(cf, "no servers in upstream \"%.*s\" but backups", STR_ARG(group->name));
    else if (!group->plan->zone.name.len && !conf_given(cf->scope, "state"))
        conf_error(cf, "no servers are inside upstream");
}

static void settle_use(struct conf *cf, const struct bare_use *use)
{
    const struct upstream_plan *settings = upstream_conf(use->scope);
    enum realm realm = use->scope->realm;
    struct upstream_server server;
    conf_point_at(cf, use->node);
    const char *problem = server_start(&server, cf->pool, use->address, use->default_port);
    if (problem || (problem = server_finish(&server))) {
        server_error(cf, problem, use->address);
        return;
    }

    struct text text = TEXT_IN(cf->pool);
    write_key(&text, server.host, server.port);
    if (settings->resolves_all && server_has_name(&server))
        text_printf(&text, " %.*s", STR_ARG(dns_resolver_name(use->scope)));
    struct str key = text_str(&text);
    struct table *addresses = &groups_of(cf->cycle)->realms[realm].addresses;
    const struct upstream *same = table_get(addresses, key);
    if (same) {
        *use->group = *same;
        return;
    }
    table_put(addresses, key, use->group);
    enlist(cf, use->group, realm, key, "address");
    *use->group->plan = (struct upstream_plan){.max_backoff = settings->max_backoff, .scope = use->scope};
    if (look_up(cf, &server, settings->resolves_all))
        *ARRAY_PUSH(cf->pool, &use->group->plan->servers) = server;
}

static bool set_keepalive(struct conf *cf, void *field)
{
    struct keepalive *keepalive = &((struct upstream_plan *)cf->module_conf)->keepalive;
    (void)field;
    keepalive->connections = str_to_number(cf->args[0]);
    keepalive->local = cf->count == 2;
    if (keepalive->connections < 0)
        return conf_invalid(cf, cf->args[0]);
    return cf->count == 1 || str_is(cf->args[1], "local") || conf_invalid(cf, cf->args[1]);
}

static bool set_queue(struct conf *cf, void *field)
{
    int64_t length = str_to_number(cf->args[0]), timeout = DEFAULT_QUEUE_TIMEOUT;
    if (length <= 0)
        return conf_invalid(cf, cf->args[0]);
    if (cf->count == 2) {
        struct str value = cf->args[1];
        if (!str_skip(&value, "timeout=") || (timeout = conf_parse_msec(value)) < 0)
            return conf_invalid(cf, cf->args[1]);
    }
    *(struct queue_limits *)field = (struct queue_limits){(size_t)length, (uint64_t)timeout};
    return true;
}

static bool set_zone(struct conf *cf, void *field)
{
    struct upstream_zone *zone = field;
    zone->name = cf->args[0];
    if (!zone->name.len)
        return conf_error(cf, "invalid zone name \"\"");
    if (cf->count == 1)
        return true;
    int64_t size = conf_parse_size(cf->args[1]);
    if (size < 0)
        return conf_error(cf, "invalid zone size \"%.*s\"", STR_ARG(cf->args[1]));
    if (size < MIN_ZONE_SIZE)
        return conf_error(cf, "zone \"%.*s\" is too small", STR_ARG(zone->name));
    zone->size = (size_t)size;
    const size_t *declared = table_put(&groups_of(cf->cycle)->zones, zone->name, &zone->size);
    if (declared && *declared != zone->size)
        return conf_error(cf, "the size %zu of zone \"%.*s\" conflicts with already declared size %zu", zone->size,
                          STR_ARG(zone->name), *declared);
    return true;
}

static void begin(struct conf *cf)
{
    struct groups *groups = cycle_shared(cf->cycle, upstream_slot, sizeof(*groups));
    groups->zones.pool = cf->pool;
    for (int realm = 0; realm < REALM_COUNT; realm++)
        groups->realms[realm].blocks.pool = groups->realms[realm].addresses.pool = cf->pool;
    groups->keepers = cycle_reserve_local(cf->cycle, free);
}

/* Declares `group` as each group of both realms in turn. */
#define GROUPS_FOR(group, cycle)                                                                                       \
    for (int realm = 0; realm < REALM_COUNT; realm++)                                                                  \
        ARRAY_FOR(group, upstream_groups(cycle, realm))

static void finish(struct conf *cf)
{
    struct groups *groups = groups_of(cf->cycle);
    GROUPS_FOR(group, cf->cycle)
    {
        struct upstream_zone *zone = &(*group)->plan->zone;
        const size_t *size = zone->name.len ? table_get(&groups->zones, zone->name) : NULL;
        zone->size = size ? *size : 0;
    }
    ARRAY_FOR(use, &groups->uses)
        settle_use(cf, use);
}

static void start(struct cycle *cycle)
{
    GROUPS_FOR(group, cycle)
    peers_apply(*group);
}

bool upstream_is_at_home(const struct upstream *group, const struct cycle *cycle)
{
    return group->identity % cycle->loop_count == (unsigned)thread_loop_index;
}

/* The cycle's local is this loop's keepers, ending with NULL. */
static void loop_start(struct cycle *cycle)
{
    size_t most = upstream_groups(cycle, REALM_HTTP)->count + upstream_groups(cycle, REALM_STREAM)->count;
    struct keeper **keepers = memory_zeroed((most + 1) * sizeof(struct keeper *));
    *cycle_local(cycle, groups_of(cycle)->keepers) = keepers;
    GROUPS_FOR(group, cycle)
    {
        const upstream_server_array *servers = &(*group)->plan->servers;
        if (upstream_is_at_home(*group, cycle) && ((*group)->scope || servers->items[0].resolve))
            *keepers++ = keeper_start(*group);
    }
}

static void loop_stop(struct cycle *cycle)
{
    for (struct keeper **keeper = *cycle_local(cycle, groups_of(cycle)->keepers); keeper && *keeper; keeper++) {
        keeper_stop(*keeper);
        *keeper = NULL;
    }
}

static void release_state(void *state)
{
    peers_release(state);
}

struct upstream *upstream_create(struct pool *pool, struct str name, struct upstream_plan *plan,
                                 struct upstream_state *state)
{
    struct upstream *group = POOL_NEW(pool, struct upstream);
    *group = (struct upstream){.name = pool_str(pool, name),
                               .identity = identity_of(name, REALM_COUNT),
                               .scope = plan->scope,
                               .keepalive = plan->keepalive,
                               .plan = plan,
                               .state = state ? peers_hold(state) : peers_create()};
    pool_cleanup(pool, release_state, group->state);
    plan->allows_tls = true;
    peers_apply(group);
    return group;
}

static const struct directive directives[] = {
    {"upstream", IN_HTTP | IN_STREAM, CONF_ACTION(set_upstream, 1, 1, "name { ... }", CONF_BLOCK | CONF_REPEAT), NULL,
     "Define a group of backends, which *_pass directives refer to by name."},
    {"server", IN_GROUP,
     CONF_ACTION(defer_server, 1, CONF_MANY,
                 "address [weight=number] [max_conns=number] [max_fails=number] [fail_timeout=time] [slow_start=time] "
                 "[backup] [down] [drain] [resolve] [service=name] [route=id | sid=id] [fall=number] [rise=number] "
                 "[group=name] [group_weight=number] [proto=http/1.1 | h2] [tls] [sni=name] [upgrade_scheme]",
                 CONF_REPEAT),
     NULL, "Add a backend to the group. A name stands for all its addresses."},
    {"zone", IN_GROUP, CONF_CUSTOM(struct upstream_plan, zone, set_zone, 1, 2, "name [size]", 0), NULL,
     "Cap the peers that DNS and live edits may add, at one for every 256 bytes. State is shared without it too."},
    {"keepalive", IN_UPSTREAM,
     CONF_CUSTOM(struct upstream_plan, keepalive.connections, set_keepalive, 1, 2, "connections [local]", 0),
     "32 local", "Keep this many idle connections to the group on each loop. With local, locations do not share them."},
    {"keepalive_requests", IN_UPSTREAM, CONF_NUMBER(struct upstream_plan, keepalive.requests), "1000",
     "Close a backend connection after this many requests."},
    {"keepalive_time", IN_UPSTREAM, CONF_MSEC(struct upstream_plan, keepalive.lifetime), "1h",
     "Stop reusing a backend connection at this age."},
    {"keepalive_timeout", IN_UPSTREAM, CONF_MSEC(struct upstream_plan, keepalive.timeout), "60s",
     "Close a backend connection that has been idle for this long."},
    {"queue", IN_GROUP, CONF_CUSTOM(struct upstream_plan, queue, set_queue, 1, 2, "number [timeout=time]", 0), NULL,
     "Let this many requests wait, for 60 seconds by default, while every usable peer is at max_conns."},
    {"max_backoff", IN_HTTP | IN_STREAM | IN_GROUP, CONF_MSEC(struct upstream_plan, max_backoff), "2m",
     "Cap the growing pause between connections to a failing server that has fall= or rise=."},
    {"upstream_resolve", IN_HTTP_ANY | IN_STREAM_ANY | IN_GROUP, CONF_FLAG(struct upstream_plan, resolves_all), "off",
     "Treat every backend name as if it had the resolve parameter, so that it need not exist at the start."},
    {0},
};

const struct module upstream_module = {
    .name = "upstream",
    .directives = directives,
    .variables = upstream_variables,
    .conf_size = sizeof(struct upstream_plan),
    .begin = begin,
    .finish_scope = finish_scope,
    .finish = finish,
    .start = start,
    .loop_start = loop_start,
    .loop_stop = loop_stop,
    .always = true,
};
