/* Looks up the names of a group's `resolve` servers as their answers expire, and edits the roster to match. */
#include "upstream/keeper.h"

#define MIN_REFRESH 1000
#define FIRST_RETRY 1000
/* Answers that come closer together than this make one edit. */
#define EDIT_SPACING 100

struct followed_name {
    struct follower *follower;
    struct link link;
    struct dns_lookup lookup;
    struct timer timer;
    uint64_t retry;
    bool is_service, is_wanted;
    bool is_answered;
    struct pool *pool; /* of `addresses`; NULL until DNS has said what they are */
    dns_address_array addresses;
    struct table failed_targets; /* of an SRV answer; they keep the addresses that they have */
    struct str name;
    char text[];
};

struct follower {
    const struct upstream *group;
    struct log log;
    struct list names;
    struct table by_name;
    struct timer edit;
    uint64_t edited_at;
};

static bool same_address(const struct dns_address *a, const struct dns_address *b)
{
    return addr_equal(&a->addr, &b->addr) && a->priority == b->priority && a->weight == b->weight &&
           str_eq(a->target, b->target);
}

static bool same_addresses(const dns_address_array *a, const dns_address_array *b)
{
    for (size_t i = 0; a->count == b->count && i < a->count; i++) {
        if (!same_address(&a->items[i], &b->items[i]))
            return false;
    }
    return a->count == b->count;
}

/* DNS servers shuffle their answers, and a key must keep its peer all the same. */
static int compare_addresses(const void *first, const void *second)
{
    const struct dns_address *a = first, *b = second;
    int order = a->priority - b->priority;
    order = order ? order : a->addr.any.sa_family - b->addr.any.sa_family;
    order = order ? order : str_compare(addr_bytes(&a->addr), addr_bytes(&b->addr));
    order = order ? order : addr_port(&a->addr) - addr_port(&b->addr);
    order = order ? order : a->weight - b->weight;
    return order ? order : str_compare(a->target, b->target);
}

static void sort_addresses(const dns_address_array *addresses)
{
    if (addresses->count)
        qsort(addresses->items, addresses->count, sizeof(*addresses->items), compare_addresses);
}

static dns_address_array addresses_for(const struct upstream_server *server, const struct followed_name *name,
                                       struct pool *pool)
{
    if (!name->failed_targets.count)
        return name->addresses;
    dns_address_array addresses = addresses_copy(name->addresses.items, name->addresses.count, pool);
    ARRAY_FOR(address, &server->addresses) {
        if (table_get(&name->failed_targets, address->target))
            *ARRAY_PUSH(pool, &addresses) = *address;
    }
    sort_addresses(&addresses);
    return addresses;
}

/* A reload changes the roster a moment before it stops the follower, whose resolver may no longer be the right one. */
static bool is_superseded(const struct follower *follower, const struct roster *roster)
{
    return roster->settings.source != follower->group->plan;
}

static void edit_roster(struct timer *timer)
{
    struct follower *follower = CONTAINER_OF(timer, struct follower, edit);
    struct upstream_state *state = follower->group->state;
    struct roster *draft = roster_draft(state);
    bool has_changed = false;
    ARRAY_FOR(server, &draft->servers) {
        const struct followed_name *name =
            server->resolve ? table_get(&follower->by_name, server_dns_name(server, draft->pool)) : NULL;
        if (!name || !name->is_answered)
            continue;
        has_changed |= !server->is_answered;
        server->is_answered = true;
        dns_address_array addresses = addresses_for(server, name, draft->pool);
        if (name->pool && !same_addresses(&server->addresses, &addresses)) {
            server->addresses = addresses;
            has_changed = true;
        }
    }
    if (has_changed && !is_superseded(follower, draft))
        roster_commit(state, draft);
    else
        roster_discard(state, draft);
    follower->edited_at = clock_now();
}

static void schedule_edit(struct follower *follower)
{
    uint64_t due = follower->edited_at + EDIT_SPACING;
    if (!timer_is_set(&follower->edit))
        timer_set(&follower->edit, due > clock_now() ? due - clock_now() : 0);
}

/* Returns whether they may differ from those before. */
static bool take_addresses(struct followed_name *name, const struct dns_answer *answer)
{
    struct pool *pool = pool_create();
    dns_address_array addresses = addresses_copy(answer->addresses, answer->count, pool);
    sort_addresses(&addresses);
    bool has_changed = !name->pool || !same_addresses(&addresses, &name->addresses) || name->failed_targets.count ||
                       answer->failed_count;
    if (name->pool)
        pool_destroy(name->pool);
    name->pool = pool;
    name->addresses = addresses;
    name->failed_targets = (struct table){.pool = pool};
    for (size_t i = 0; i < answer->failed_count; i++)
        table_put(&name->failed_targets, pool_str(pool, answer->failed_targets[i]), name);
    return has_changed;
}

static void on_answer(struct dns_lookup *lookup, const struct dns_answer *answer)
{
    struct followed_name *name = CONTAINER_OF(lookup, struct followed_name, lookup);
    struct follower *follower = name->follower;
    bool is_definite = answer->count || answer->status == DNS_NOT_FOUND;
    if ((is_definite && take_addresses(name, answer)) || !name->is_answered)
        schedule_edit(follower);
    name->is_answered = true;

    uint64_t wait = MAX(answer->expires, clock_now() + MIN_REFRESH) - clock_now();
    if (answer->status == DNS_OK) {
        name->retry = 0;
    } else {
        log_error(&follower->log, LEVEL_ERROR, 0, "%.*s could not be resolved (%s) for upstream \"%.*s\"",
                  STR_ARG(name->name), dns_status_text(answer->status), STR_ARG(follower->group->name));
        wait = name->retry = MIN(wait, name->retry ? name->retry * 2 : FIRST_RETRY);
    }
    timer_set(&name->timer, wait);
}

static void ask(struct timer *timer)
{
    struct followed_name *name = CONTAINER_OF(timer, struct followed_name, timer);
    const struct scope *scope = name->follower->group->plan->scope;
    if (name->is_service)
        dns_lookup_service(&name->lookup, scope, name->name, on_answer);
    else
        dns_lookup_start(&name->lookup, scope, name->name, on_answer);
}

static struct followed_name *follow(struct follower *follower, struct str text, bool is_service)
{
    struct followed_name *name = memory_zeroed(sizeof(*name) + text.len);
    name->follower = follower;
    name->name = str_of(memcpy(name->text, text.ptr, text.len), text.len);
    name->is_service = is_service;
    name->lookup.fresh = true;
    name->timer.fire = ask;
    list_append(&follower->names, &name->link);
    table_put(&follower->by_name, name->name, name);
    timer_set(&name->timer, 0);
    return name;
}

static void forget(struct followed_name *name)
{
    dns_lookup_cancel(&name->lookup);
    timer_stop(&name->timer);
    table_remove(&name->follower->by_name, name->name);
    link_remove(&name->link);
    if (name->pool)
        pool_destroy(name->pool);
    free(name);
}

void follower_update(struct follower *follower)
{
    struct upstream_state *state = follower->group->state;
    struct pool *scratch = pool_create();
    pthread_mutex_lock(&state->edit_lock);
    ARRAY_FOR(server, &state->roster->servers) {
        if (!server->resolve || server->is_removed || is_superseded(follower, state->roster))
            continue;
        struct str text = server_dns_name(server, scratch);
        struct followed_name *name = table_get(&follower->by_name, text);
        name = name ? name : follow(follower, text, server->service.len > 0);
        name->is_wanted = true;
        if (name->is_answered && !server->is_answered)
            schedule_edit(follower);
    }
    pthread_mutex_unlock(&state->edit_lock);
    pool_destroy(scratch);

    LIST_FOR(name, &follower->names, struct followed_name, link) {
        if (name->is_wanted)
            name->is_wanted = false;
        else
            forget(name);
    }
}

struct follower *follower_create(const struct upstream *group)
{
    struct follower *follower = NEW(struct follower);
    follower->group = group;
    follower->log.scope = group->plan->scope;
    follower->edit.fire = edit_roster;
    return follower;
}

void follower_destroy(struct follower *follower)
{
    LIST_FOR(name, &follower->names, struct followed_name, link)
        forget(name);
    table_clear(&follower->by_name);
    timer_stop(&follower->edit);
    free(follower);
}
