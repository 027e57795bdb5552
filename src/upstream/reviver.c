/* Connects to peers that `fall` has taken out, with growing pauses, until `rise` connections in a row succeed. */
#include "upstream/dial.h"
#include "upstream/health.h"
#include "upstream/keeper.h"

#define CONNECT_TIMEOUT 10000

struct patient {
    struct reviver *reviver;
    struct link link;
    struct peer *peer; /* held */
    struct conn *conn;
    struct timer timer;
    uint32_t successes, failures;
};

struct reviver {
    struct upstream_state *state;
    struct log log;
    struct list patients;
};

static void hang_up(struct patient *patient)
{
    if (patient->conn)
        conn_close(patient->conn);
    patient->conn = NULL;
}

static void discharge(struct patient *patient)
{
    hang_up(patient);
    timer_stop(&patient->timer);
    link_remove(&patient->link);
    peer_drop(patient->reviver->state, patient->peer);
    free(patient);
}

static bool may_rise(const struct peer *peer)
{
    return peer->seat && peer->health.has_fallen && peer->seat->server->rise;
}

static void raise_peer(struct reviver *reviver, struct peer *peer)
{
    peer->health.has_fallen = false;
    peer->health.fails = peer->health.connect_fails = 0;
    peer->health.backoff_until = 0;
    snprintf(peer->reason, sizeof(peer->reason), "rise=%u is reached", peer->seat->server->rise);
    health_review(reviver->state->roster, peer->seat, &reviver->log);
    queue_serve(reviver->state);
}

static void conclude(struct patient *patient, bool connected)
{
    struct upstream_state *state = patient->reviver->state;
    struct peer *peer = patient->peer;
    hang_up(patient);
    patient->successes = connected ? patient->successes + 1 : 0;
    patient->failures = connected ? 0 : patient->failures + 1;

    peers_lock(state);
    if (may_rise(peer) && patient->successes >= peer->seat->server->rise)
        raise_peer(patient->reviver, peer);
    bool goes_on = may_rise(peer);
    uint64_t pause = health_backoff(state->roster, patient->failures + 1);
    peers_unlock(state);

    if (goes_on)
        timer_set(&patient->timer, pause);
    else
        discharge(patient);
}

static size_t on_data(struct conn *conn, struct str data)
{
    (void)conn;
    return data.len;
}

static void on_end(struct conn *conn, int error)
{
    conclude(conn->owner, error == 0);
}

static void on_ready(struct conn *conn)
{
    conclude(conn->owner, true);
}

static void on_timer(struct timer *timer)
{
    static const struct conn_handler handler = {.on_data = on_data, .on_end = on_end, .on_ready = on_ready};
    static const struct dial_conf plain;
    struct patient *patient = CONTAINER_OF(timer, struct patient, timer);
    if (!patient->conn) {
        struct dial dial = {.addr = &patient->peer->destination.addr, .conf = &plain};
        patient->conn = dial_start(&dial, &patient->reviver->log, &handler, patient);
        if (patient->conn) {
            timer_set(timer, CONNECT_TIMEOUT);
            return;
        }
    }
    conclude(patient, false);
}

static bool is_admitted(const struct reviver *reviver, const struct peer *peer)
{
    LIST_FOR(patient, &reviver->patients, struct patient, link) {
        if (patient->peer == peer)
            return true;
    }
    return false;
}

void reviver_update(struct reviver *reviver)
{
    peers_lock(reviver->state);
    const struct roster *roster = reviver->state->roster;
    for (uint32_t i = 0; i < roster->count; i++) {
        struct peer *peer = roster->seats[i].peer;
        if (!may_rise(peer) || is_admitted(reviver, peer))
            continue;
        struct patient *patient = NEW(struct patient);
        *patient = (struct patient){.reviver = reviver, .peer = peer, .timer.fire = on_timer};
        peer->holds++;
        list_append(&reviver->patients, &patient->link);
        timer_set(&patient->timer, health_backoff(roster, 1));
    }
    peers_unlock(reviver->state);
}

struct reviver *reviver_create(const struct upstream *group)
{
    struct reviver *reviver = NEW(struct reviver);
    reviver->state = group->state;
    reviver->log.scope = group->plan->scope;
    return reviver;
}

void reviver_destroy(struct reviver *reviver)
{
    LIST_FOR(patient, &reviver->patients, struct patient, link)
        discharge(patient);
    free(reviver);
}
