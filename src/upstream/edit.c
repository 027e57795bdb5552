/* Changes a group's servers: as a new configuration says, or one at a time while it runs. */
#include "core/hash.h"
#include "upstream/group.h"

#define ZONE_BYTES_PER_PEER 256
#define MAX_PEERS 65536

static uint64_t hash_line(const struct upstream_server *server, struct pool *scratch)
{
    uint64_t hash = hash_stable(server->name, 0);
    str_array parameters = server_parameters(server, scratch);
    ARRAY_FOR(parameter, &parameters)
        hash = hash_stable(*parameter, hash);
    return hash | 1;
}

static void keep_answer(struct upstream_server *server, const struct upstream_server *before)
{
    server->addresses = before->addresses;
    server->is_answered = before->is_answered;
}

static struct roster_settings settings_of(const struct upstream *group)
{
    const struct upstream_plan *plan = group->plan;
    const struct template *secret = plan->sticky.secret;
    return (struct roster_settings){
        .source = plan,
        .name = group->name,
        .balancer = plan->balancing.balancer,
        .is_sticky = plan->sticky.method != NULL,
        .allows_tls = plan->allows_tls,
        .salt = secret && secret->is_constant ? secret->source : STR_NULL,
        .max_backoff = plan->max_backoff,
        .max_peers = plan->zone.size ? MIN(plan->zone.size / ZONE_BYTES_PER_PEER, MAX_PEERS) : MAX_PEERS,
        .probes = plan->probes,
    };
}

/* NULL, or why a group with these settings cannot take the server from a live edit. */
static const char *refusal(const struct roster_settings *settings, const struct upstream_server *server)
{
    if (server->tls && !settings->allows_tls)
        return "its first server with \"tls\" must come from the configuration";
    return balancer_refuses(settings->balancer, server);
}

static void add_server(struct roster *draft, const struct upstream_server *given, const struct table *answers)
{
    struct upstream_server *server = ARRAY_PUSH(draft->pool, &draft->servers);
    *server = *given;
    const struct upstream_server *before = table_get(answers, server_dns_name(server, answers->pool));
    if (server->resolve && before)
        keep_answer(server, before);
}

void peers_apply_edits(const struct upstream *group, const upstream_server_array *given)
{
    struct roster *draft = roster_draft(group->state);
    struct pool *scratch = pool_create();
    upstream_server_array old = draft->servers, edited = given ? *given : old;
    struct table edits = {.pool = scratch}, answers = {.pool = scratch};
    ARRAY_FOR(server, &old) {
        struct str name = server_dns_name(server, scratch);
        if (server->is_answered || (server->addresses.count && !table_get(&answers, name)))
            table_put(&answers, name, server);
    }
    draft->settings = settings_of(group);
    ARRAY_FOR(server, &edited) {
        if (server->is_edited && !balancer_refuses(draft->settings.balancer, server))
            table_put(&edits, server->name, server);
    }

    draft->servers = (upstream_server_array){0};
    struct table overridden = {.pool = scratch};
    ARRAY_FOR(line, &group->plan->servers) {
        struct upstream_server *edit = table_remove(&edits, line->name), server = *line;
        server.line_hash = hash_line(line, scratch);
        if (edit && edit->line_hash == server.line_hash) {
            table_put(&overridden, line->name, edit);
            add_server(draft, edit, &answers);
        } else if (!table_get(&overridden, line->name)) {
            add_server(draft, &server, &answers);
        }
    }
    ARRAY_FOR(server, &edited) {
        if (!server->line_hash && table_get(&edits, server->name) == server)
            add_server(draft, server, &answers);
    }
    roster_commit(group->state, draft);
    pool_destroy(scratch);
}

void peers_apply(const struct upstream *group)
{
    peers_apply_edits(group, NULL);
}

void peers_restore_servers(struct upstream_state *state, const upstream_server_array *servers)
{
    struct roster *draft = roster_draft(state);
    draft->servers = (upstream_server_array){0};
    ARRAY_FOR(server, servers)
        *ARRAY_PUSH(draft->pool, &draft->servers) = *server;
    roster_commit(state, draft);
}

/* Drops all but the first server with this name, and returns that one or NULL. */
static struct upstream_server *only_server(struct roster *draft, struct str name)
{
    struct upstream_server *first = NULL, *kept = draft->servers.items;
    ARRAY_FOR(server, &draft->servers) {
        bool matches = str_eq(server->name, name);
        if (matches && first)
            continue;
        first = matches ? kept : first;
        *kept++ = *server;
    }
    draft->servers.count = (size_t)(kept - draft->servers.items);
    return first;
}

const char *peers_put_server(struct upstream_state *state, const struct upstream_server *server)
{
    struct roster *draft = roster_draft(state);
    struct upstream_server *place = only_server(draft, server->name);
    const char *problem = refusal(&draft->settings, server);
    if (!place && MAX(state->roster->count, draft->servers.count) >= draft->settings.max_peers)
        problem = "the zone is full";
    if (problem) {
        roster_discard(state, draft);
        return problem;
    }

    struct upstream_server edit = *server;
    edit.is_edited = true;
    edit.is_removed = false;
    edit.line_hash = place ? place->line_hash : 0;
    edit.resolve = server_has_name(server);
    if (place && edit.resolve && str_eq(place->service, edit.service))
        keep_answer(&edit, place);
    *(place ? place : ARRAY_PUSH(draft->pool, &draft->servers)) = edit;
    roster_commit(state, draft);
    return NULL;
}

bool peers_remove_server(struct upstream_state *state, struct str name)
{
    struct roster *draft = roster_draft(state);
    struct upstream_server *server = only_server(draft, name);
    if (!server || server->is_removed) {
        roster_discard(state, draft);
        return false;
    }
    if (server->line_hash) {
        server->is_edited = server->is_removed = true;
    } else {
        const struct upstream_server *end = draft->servers.items + --draft->servers.count;
        memmove(server, server + 1, (size_t)(end - server) * sizeof(*server));
    }
    roster_commit(state, draft);
    return true;
}

upstream_server_array peers_servers(struct upstream_state *state, struct pool *pool, bool removed_too)
{
    upstream_server_array servers = {0};
    pthread_mutex_lock(&state->edit_lock);
    ARRAY_FOR(server, &state->roster->servers) {
        if (removed_too || !server->is_removed)
            *ARRAY_PUSH(pool, &servers) = server_copy(server, pool);
    }
    pthread_mutex_unlock(&state->edit_lock);
    return servers;
}
