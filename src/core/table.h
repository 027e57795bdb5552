/* A hash table from strings to pointers. It owns neither keys nor values, and takes no lock. */
#pragma once

#include "core/pool.h"

struct table_entry {
    struct str key;
    void *value; /* NULL in a free slot */
    uint64_t hash;
};

/* A zeroed table is empty and lives on the heap until table_clear(). With `pool` set, it lives there. */
struct table {
    struct table_entry *entries;
    size_t count, capacity;
    struct pool *pool;
};

void *table_get(const struct table *table, struct str key);

/* `value` is not NULL, and `key` must last as long as the entry. Returns the value replaced, or NULL. */
void *table_put(struct table *table, struct str key, void *value);
void *table_remove(struct table *table, struct str key);
void table_clear(struct table *table);

/* Declares `entry` as each entry in turn. The body must not add or remove any. */
#define TABLE_FOR(entry, table)                                                                                        \
    for (const struct table_entry *entry = (table)->entries; entry && entry < (table)->entries + (table)->capacity;    \
         entry++)                                                                                                      \
        if (entry->value)
