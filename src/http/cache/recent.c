/* Each loop's short cut to the entries that it has just served. */
#include "http/cache/recent.h"
#include "event/loop.h"

#define SLOTS 1024
#define LIFETIME_MS 1000

struct slot {
    const struct cache_zone *zone; /* only compared: an entry stops being resident when its zone goes */
    struct cache_entry *entry;
    uint64_t hash, purge_count;
};

static _Thread_local struct slot *slots;
static _Thread_local struct timer sweep;

struct cache_entry *recent_find(const struct cache_zone *zone, struct str key)
{
    if (!slots)
        return NULL;
    uint64_t hash = hash_str(key);
    const struct slot *slot = &slots[hash % SLOTS];

    if (slot->hash != hash || slot->zone != zone || slot->purge_count != zone->purge_count)
        return NULL;
    struct cache_entry *entry = slot->entry;

    return entry->is_resident && entry_is_trusted(entry) && str_eq(entry->meta.key, key) ? entry : NULL;
}

static void forget_all(struct timer *timer)
{
    for (size_t i = 0; slots && i < SLOTS; i++)
        entry_release(slots[i].entry);
    free(slots);
    slots = NULL;
}

void recent_add(const struct cache_zone *zone, struct cache_entry *entry, uint64_t purge_count)
{
    if (!entry->is_resident)
        return;
    if (!slots) {
        slots = memory_zeroed(SLOTS * sizeof *slots);
        sweep.fire = forget_all;
        timer_set(&sweep, LIFETIME_MS);
    }
    uint64_t hash = hash_str(entry->meta.key);
    struct slot *slot = &slots[hash % SLOTS];

    entry_release(slot->entry);
    *slot = (struct slot){zone, entry_hold(entry), hash, purge_count};
}

void recent_end(void)
{
    timer_stop(&sweep);
    forget_all(&sweep);
}
