/* Seats a group's servers as peers in tiers and teams, and swaps the result in. */
#include "upstream/roster.h"

#include "core/escape.h"
#include "core/hash.h"
#include "upstream/balancer.h"
#include "upstream/health.h"
#include "upstream/queue.h"

/* One address of one server, on its way to a seat. */
struct applicant {
    const struct upstream_server *server;
    const struct dns_address *address;
    unsigned tier;
};

/* A peer of the old roster that no seat of the new one has claimed yet. */
struct veteran {
    struct peer *peer;
    struct veteran *next;
};

struct seating {
    struct upstream_state *state;
    struct roster *roster;
    struct pool *scratch;
    ARRAY(struct applicant) applicants;
    struct table by_key, by_name;
};

struct str salted_id(struct str id, struct str salt, char out[SALTED_ID_SIZE])
{
    if (!salt.ptr)
        return id;
    char small[256];
    size_t len = id.len + salt.len;
    char *joined = len <= sizeof(small) ? small : memory_raw(len);
    memcpy(joined, id.ptr, id.len);
    memcpy(joined + id.len, salt.ptr, salt.len);
    uint8_t digest[MD5_SIZE];
    hash_md5(str_of(joined, len), digest);
    if (joined != small)
        free(joined);

    struct text text = {.ptr = out, .capacity = SALTED_ID_SIZE - 1};
    text_hex(&text, str_of((const char *)digest, sizeof(digest)));
    return text_str(&text);
}

/* How many better SRV priorities the server has. */
static unsigned priority_rank(const struct upstream_server *server, uint16_t priority)
{
    unsigned rank = 0;
    for (int32_t floor = -1; rank < ROSTER_MAX_TIERS - 1; rank++) {
        int32_t lowest = priority;
        ARRAY_FOR(address, &server->addresses) {
            if (address->priority > floor && address->priority < lowest)
                lowest = address->priority;
        }
        if (lowest == priority)
            break;
        floor = lowest;
    }
    return rank;
}

static void gather_applicants(struct seating *seating)
{
    struct roster *roster = seating->roster;
    size_t refused = 0;
    ARRAY_FOR(server, &roster->servers) {
        if (server->is_removed)
            continue;
        roster->unanswered += server->resolve && !server->is_answered;
        ARRAY_FOR(address, &server->addresses) {
            unsigned rank = server->service.len ? priority_rank(server, address->priority) : 0;
            if (server->resolve && seating->applicants.count >= roster->settings.max_peers)
                refused++;
            else if (!server->backup || rank == 0)
                *ARRAY_PUSH(seating->scratch, &seating->applicants) =
                    (struct applicant){server, address, rank + server->backup};
        }
    }
    if (refused)
        log_error(NULL, LEVEL_ERROR, 0, "upstream \"%.*s\" has no room for %zu more addresses: enlarge its zone",
                  STR_ARG(roster->settings.name), refused);
}

static void index_veterans(struct seating *seating, const struct roster *old)
{
    for (uint32_t i = old->count; i-- > 0;) {
        struct veteran *veteran = POOL_NEW(seating->scratch, struct veteran);
        veteran->peer = old->seats[i].peer;
        veteran->next = table_put(&seating->by_key, veteran->peer->key, veteran);
        table_put(&seating->by_name, veteran->peer->destination.name, veteran->peer);
    }
}

static struct peer *claim_veteran(struct seating *seating, struct str key)
{
    const struct veteran *veteran = table_remove(&seating->by_key, key);
    if (veteran && veteran->next)
        table_put(&seating->by_key, veteran->peer->key, veteran->next);
    return veteran ? veteran->peer : NULL;
}

/* Takes the next NUL-terminated string of a peer's key. */
static struct str next_part(struct str *key)
{
    struct str part = str_cut(key, '\0');
    return part.len ? part : STR_NULL;
}

static struct peer *peer_for(struct seating *seating, const struct applicant *applicant)
{
    const struct upstream_server *server = applicant->server;
    struct addr addr = applicant->address->addr;
    if (!server->service.len && addr.any.sa_family != AF_UNIX)
        addr_set_port(&addr, server->port);

    char digest[SALTED_ID_SIZE];
    struct str name = addr_str(seating->scratch, &addr, true);
    struct str parts[] = {name, applicant->address->target.len ? applicant->address->target : server->name, server->sni,
                          server->id.len ? server->id : salted_id(name, STR(""), digest)};
    struct text text = TEXT_IN(seating->scratch);
    for (size_t i = 0; i < COUNT_OF(parts); i++) {
        text_add(&text, parts[i]);
        text_char(&text, '\0');
    }
    text_printf(&text, "%d%d%d", (int)server->protocol, server->tls, server->upgrade_scheme);
    struct str key = text_str(&text);

    struct peer *peer = claim_veteran(seating, key);
    if (peer)
        return peer;
    peer = memory_zeroed(sizeof(*peer) + key.len);
    peer->serial = ++seating->state->last_serial;
    peer->key = key = str_of(memcpy(peer->strings, key.ptr, key.len), key.len);
    peer->destination = (struct destination){
        .addr = addr, .protocol = server->protocol, .tls = server->tls, .upgrade_scheme = server->upgrade_scheme};
    peer->destination.name = next_part(&key);
    peer->destination.server = next_part(&key);
    peer->destination.sni = next_part(&key);
    peer->id = next_part(&key);
    return peer;
}

static void form_teams(struct seating *seating, struct tier *tier)
{
    struct pool *pool = seating->roster->pool;
    struct table founders = {.pool = seating->scratch};
    for (struct seat *seat = tier->seats; seat < tier->seats + tier->count; seat++) {
        struct str name = seat->server->group.ptr ? seat->server->group : STR("");
        const struct seat *founder = table_get(&founders, name);
        seat->team = founder ? founder->team : (uint32_t)tier->teams.count;
        if (!founder) {
            table_put(&founders, name, seat);
            ARRAY_PUSH(pool, &tier->teams)->weight = 1;
        }
        struct team *team = &tier->teams.items[seat->team];
        team->weight = MAX(team->weight, seat->server->group_weight);
        seat->place = (uint32_t)team->seats.count;
        *ARRAY_PUSH(pool, &team->seats) = seat;
    }
    rotation_init(&tier->rotation, pool, (uint32_t)tier->teams.count);
    ARRAY_FOR(team, &tier->teams)
        rotation_init(&team->rotation, pool, (uint32_t)team->seats.count);
}

/* A server's seats are adjacent. Each gets the first one in the other IP family. */
static void pair_twins(struct tier *tier)
{
    struct seat *end = tier->seats + tier->count;
    for (struct seat *first = tier->seats, *seat; first < end; first = seat) {
        struct seat *leaders[2] = {NULL, NULL};
        for (seat = first; seat < end && seat->server == first->server; seat++) {
            struct seat **leader = &leaders[seat->peer->destination.addr.any.sa_family == AF_INET6];
            *leader = *leader ? *leader : seat;
        }
        for (struct seat *member = first; member < seat; member++)
            member->twin = leaders[member->peer->destination.addr.any.sa_family != AF_INET6];
    }
}

static void index_ids(const struct roster *roster, struct tier *tier)
{
    tier->ids.pool = roster->pool;
    for (uint32_t i = tier->count; i-- > 0;) {
        char digest[SALTED_ID_SIZE];
        struct seat *seat = &tier->seats[i];
        struct str id = pool_str(roster->pool, salted_id(seat->peer->id, roster->settings.salt, digest));
        seat->next_with_id = table_put(&tier->ids, id, seat);
    }
}

static void seat_tier(struct seating *seating, unsigned rank, struct tier *tier)
{
    struct roster *roster = seating->roster;
    tier->seats = roster->seats + roster->count;
    ARRAY_FOR(applicant, &seating->applicants) {
        if (applicant->tier != rank)
            continue;
        const struct upstream_server *server = applicant->server;
        uint32_t weight = server->service.len && server->weight == 1 ? applicant->address->weight : server->weight;
        weight = MAX(weight, 1);
        tier->total_weight += weight;
        tier->seats[tier->count++] = (struct seat){.peer = peer_for(seating, applicant),
                                                   .server = server,
                                                   .tier = tier,
                                                   .weight = weight,
                                                   .weight_end = tier->total_weight};
        roster->candidates += !server->down;
        roster->secure += !server->down && server->tls;
    }
    roster->count += tier->count;
    form_teams(seating, tier);
    pair_twins(tier);
    if (roster->settings.is_sticky)
        index_ids(roster, tier);
    const struct balancer *balancer = roster->settings.balancer;
    if (balancer && balancer->index && tier->count)
        tier->index = balancer->index(tier, roster->pool);
}

static void seat_everyone(struct seating *seating)
{
    struct roster *roster = seating->roster;
    gather_applicants(seating);
    ARRAY_FOR(applicant, &seating->applicants)
        roster->tier_count = MAX(roster->tier_count, applicant->tier + 1);
    roster->seats = POOL_ARRAY(roster->pool, struct seat, seating->applicants.count);
    roster->tiers = POOL_ARRAY(roster->pool, struct tier, roster->tier_count);
    for (unsigned rank = 0; rank < roster->tier_count; rank++)
        seat_tier(seating, rank, &roster->tiers[rank]);
}

/* Under the lock: moves the peers from the old roster's seats to the new one's. */
static void move_in(struct seating *seating, const struct roster *old)
{
    struct roster *roster = seating->roster;
    struct probe_score **scores = POOL_ARRAY(seating->scratch, struct probe_score *, roster->count);
    for (uint32_t i = 0; i < roster->count; i++) {
        struct peer *peer = roster->seats[i].peer;
        const struct peer *before = peer->seat ? peer : table_get(&seating->by_name, peer->destination.name);
        if (before && before != peer)
            health_inherit(peer, before);
        scores[i] = health_carry_scores(roster, old, before);
    }
    for (uint32_t i = 0; i < old->count; i++)
        old->seats[i].peer->seat = NULL;
    for (uint32_t i = 0; i < roster->count; i++) {
        struct peer *peer = roster->seats[i].peer;
        free(peer->scores);
        peer->scores = scores[i];
        peer->seat = &roster->seats[i];
    }
    for (uint32_t i = 0; i < old->count; i++)
        peer_free_if_unused(old->seats[i].peer);
}

struct roster *roster_create(void)
{
    struct pool *pool = pool_create();
    struct roster *roster = POOL_NEW(pool, struct roster);
    roster->pool = pool;
    return roster;
}

void roster_destroy(struct roster *roster)
{
    for (uint32_t i = 0; i < roster->count; i++) {
        roster->seats[i].peer->seat = NULL;
        peer_free_if_unused(roster->seats[i].peer);
    }
    pool_destroy(roster->pool);
}

struct roster *roster_draft(struct upstream_state *state)
{
    pthread_mutex_lock(&state->edit_lock);
    struct roster *draft = roster_create();
    draft->settings = state->roster->settings;
    ARRAY_FOR(server, &state->roster->servers)
        *ARRAY_PUSH(draft->pool, &draft->servers) = *server;
    return draft;
}

void roster_discard(struct upstream_state *state, struct roster *draft)
{
    pthread_mutex_unlock(&state->edit_lock);
    pool_destroy(draft->pool);
}

/* Until it is committed, a draft points into the old roster and into its editor's memory. */
static void take_ownership(struct roster *draft)
{
    struct roster_settings *settings = &draft->settings;
    probe_rule_array probes = settings->probes;
    settings->probes = (probe_rule_array){0};
    ARRAY_FOR(probe, &probes)
        *ARRAY_PUSH(draft->pool, &settings->probes) = *probe;
    settings->name = pool_str(draft->pool, settings->name);
    if (settings->salt.ptr)
        settings->salt = pool_str(draft->pool, settings->salt);
    ARRAY_FOR(server, &draft->servers)
        *server = server_copy(server, draft->pool);
}

void roster_commit(struct upstream_state *state, struct roster *draft)
{
    struct roster *old = state->roster;
    struct pool *scratch = pool_create();
    struct seating seating = {state, draft, scratch, .by_key.pool = scratch, .by_name.pool = scratch};
    take_ownership(draft);
    index_veterans(&seating, old);
    seat_everyone(&seating);
    clock_update();

    peers_lock(state);
    move_in(&seating, old);
    state->roster = draft;
    draft->has_news = true;
    health_review_all(draft);
    queue_serve(state);
    peers_notify(state);
    peers_unlock(state);

    pthread_mutex_unlock(&state->edit_lock);
    pool_destroy(scratch);
    pool_destroy(old->pool);
}
