/* Keeps the zones' counters, one share for each loop, and sums them for a reader. */
#include "core/modules/status_zone/counters.h"

#include "core/hash.h"
#include "core/state.h"

#include <pthread.h>

#define HUNDRED 100

struct zone_counters {
    _Atomic(struct zone_tally *) loops[THREAD_MAX_LOOPS];
};

struct member {
    struct zone_counters counters;
    size_t name_len;
    char name[];
};

/* Members are never removed, so readers need no lock. */
struct zone_set {
    pthread_mutex_t adding;
    size_t most, slot_count;
    atomic_size_t count;
    struct member **members;         /* in the order of adding */
    _Atomic(struct member *) *slots; /* by hash, at most half full */
};

static void destroy_counters(void *state)
{
    struct zone_counters *counters = state;
    for (size_t loop = 0; loop < THREAD_MAX_LOOPS; loop++) {
        struct zone_tally *tally = counters->loops[loop];
        for (size_t i = 0; tally && i < COUNT_OF(tally->statuses); i++)
            free(tally->statuses[i]);
        free(tally);
    }
}

struct zone_counters *zone_counters_adopt(struct cycle *cycle, struct str key)
{
    static const struct state_kind kind = {"status zone", sizeof(struct zone_counters), NULL, destroy_counters};
    return state_adopt(cycle, &kind, key);
}

struct zone_tally *zone_own_tally(struct zone_counters *counters)
{
    struct zone_tally *tally = atomic_load_explicit(&counters->loops[thread_loop_index], memory_order_relaxed);
    if (UNLIKELY(!tally)) {
        tally = memory_aligned(sizeof(*tally));
        atomic_store_explicit(&counters->loops[thread_loop_index], tally, memory_order_release);
    }
    return tally;
}

void zone_count_status(struct zone_tally *tally, unsigned status)
{
    status = status >= HUNDRED && status < ZONE_STATUSES ? status : 0;
    _Atomic uint64_t *counts = atomic_load_explicit(&tally->statuses[status / HUNDRED], memory_order_relaxed);
    if (UNLIKELY(!counts)) {
        counts = memory_aligned(HUNDRED * sizeof(*counts));
        atomic_store_explicit(&tally->statuses[status / HUNDRED], counts, memory_order_release);
    }
    counter_add(&counts[status % HUNDRED], 1);
}

static void add_counts(uint64_t *sums, const _Atomic uint64_t *counts, size_t count)
{
    for (size_t i = 0; counts && i < count; i++)
        sums[i] += counter_read(&counts[i]);
}

void zone_counters_sum(const struct zone_counters *counters, struct zone_totals *totals)
{
    *totals = (struct zone_totals){0};
    for (size_t loop = 0; loop < THREAD_MAX_LOOPS; loop++) {
        const struct zone_tally *tally = counters->loops[loop];
        if (!tally)
            continue;
        add_counts(totals->figures, tally->figures, ZONE_FIGURES);
        add_counts(totals->latency.buckets, tally->durations, LATENCY_BUCKETS);
        add_counts(&totals->latency.sum, &tally->duration_sum, 1);
        for (size_t i = 0; i < COUNT_OF(tally->statuses); i++)
            add_counts(&totals->statuses[i * HUNDRED], tally->statuses[i], HUNDRED);
    }
}

static void init_set(void *state)
{
    pthread_mutex_init(&((struct zone_set *)state)->adding, NULL);
}

static void destroy_set(void *state)
{
    struct zone_set *set = state;
    for (size_t i = 0; i < set->count; i++) {
        destroy_counters(&set->members[i]->counters);
        free(set->members[i]);
    }
    free(set->members);
    free(set->slots);
    pthread_mutex_destroy(&set->adding);
}

struct zone_set *zone_set_adopt(struct cycle *cycle, struct str key, size_t most)
{
    static const struct state_kind kind = {"status zone set", sizeof(struct zone_set), init_set, destroy_set};
    struct zone_set *set = state_adopt(cycle, &kind, pool_printf(cycle->pool, "%zu %.*s", most, STR_ARG(key)));
    if (!set->most) {
        set->most = most;
        set->slot_count = 2 * most;
        set->members = memory_zeroed(most * sizeof(struct member *));
        set->slots = memory_zeroed(set->slot_count * sizeof(struct member *));
    }
    return set;
}

static struct str name_of(const struct member *member)
{
    return str_of(member->name, member->name_len);
}

/* The member of this name, or NULL with `*slot` at its free place. */
static struct member *search(const struct zone_set *set, struct str name, size_t *slot)
{
    for (*slot = hash_str(name) % set->slot_count;; *slot = (*slot + 1) % set->slot_count) {
        struct member *member = atomic_load_explicit(&set->slots[*slot], memory_order_acquire);
        if (!member || str_eq(name_of(member), name))
            return member;
    }
}

static struct member *add_member(struct zone_set *set, struct str name)
{
    size_t slot;
    pthread_mutex_lock(&set->adding);
    struct member *member = search(set, name, &slot);
    if (!member && set->count < set->most) {
        member = memory_zeroed(sizeof(*member) + name.len);
        member->name_len = name.len;
        memcpy(member->name, name.ptr, name.len);
        set->members[set->count] = member;
        set->slots[slot] = member;
        set->count++;
    }
    pthread_mutex_unlock(&set->adding);
    return member;
}

struct zone_counters *zone_set_find(struct zone_set *set, struct str name)
{
    size_t slot;
    bool has_room = set->count < set->most;
    struct member *member = search(set, name, &slot);
    if (!member && has_room)
        member = add_member(set, name);
    return member ? &member->counters : NULL;
}

void zone_set_list(const struct zone_set *set, bool has_tls, struct pool *pool, zone_listing_array *listings)
{
    for (size_t i = 0, count = set->count; i < count; i++)
        *ARRAY_PUSH(pool, listings) =
            (struct zone_listing){name_of(set->members[i]), has_tls, &set->members[i]->counters};
}
