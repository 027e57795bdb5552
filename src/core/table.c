/* A hash table with linear probing. */
#include "core/table.h"
#include "core/hash.h"
#include "os/memory.h"

/* The entry with this key, or the free one where it would go. */
static struct table_entry *probe(const struct table *table, struct str key, uint64_t hash)
{
    for (size_t i = hash;; i++) {
        struct table_entry *entry = &table->entries[i & (table->capacity - 1)];

        if (!entry->value || (entry->hash == hash && str_eq(entry->key, key)))
            return entry;
    }
}

static void grow(struct table *table)
{
    const struct table old = *table;

    table->capacity = old.capacity ? old.capacity * 2 : 8;
    size_t size = table->capacity * sizeof(struct table_entry);
    table->entries = table->pool ? pool_alloc(table->pool, size) : memory_zeroed(size);
    TABLE_FOR(entry, &old)
        *probe(table, entry->key, entry->hash) = *entry;
    if (!table->pool)
        free(old.entries);
}

void *table_get(const struct table *table, struct str key)
{
    return table->count ? probe(table, key, hash_str(key))->value : NULL;
}

void *table_put(struct table *table, struct str key, void *value)
{
    if (table->count >= table->capacity / 4 * 3)
        grow(table);
    uint64_t hash = hash_str(key);
    struct table_entry *entry = probe(table, key, hash);
    void *replaced = entry->value;

    *entry = (struct table_entry){key, value, hash};
    table->count += !replaced;
    return replaced;
}

void *table_remove(struct table *table, struct str key)
{
    const struct table_entry *entry = table->count ? probe(table, key, hash_str(key)) : NULL;

    if (!entry || !entry->value)
        return NULL;
    void *removed = entry->value;
    size_t mask = table->capacity - 1, hole = (size_t)(entry - table->entries);

    /* Later entries move back into the hole, unless that would put them before their own place. */
    for (size_t i = (hole + 1) & mask; table->entries[i].value; i = (i + 1) & mask) {
        if (((i - table->entries[i].hash) & mask) >= ((i - hole) & mask)) {
            table->entries[hole] = table->entries[i];
            hole = i;
        }
    }
    table->entries[hole].value = NULL;
    table->count--;
    return removed;
}

void table_clear(struct table *table)
{
    if (!table->pool)
        free(table->entries);
    *table = (struct table){.pool = table->pool};
}
