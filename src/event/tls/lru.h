/* Entries by key, where the least recently used make way. It takes no lock. A zeroed one is empty. */
#pragma once

#include "core/list.h"
#include "core/table.h"

/* The start of one heap allocation, which the table owns once it is added. */
struct lru_entry {
    struct link link;
    struct str key;
    size_t weight;
    uint64_t expires; /* as clock_now() counts */
};

struct lru {
    struct table table;
    struct list order;
    size_t weight;
    void (*empty)(struct lru_entry *entry); /* optional: frees what an entry points to */
};

/* `size` zeroed bytes that start with an entry of weight 1, and a copy of the key. */
void *lru_entry_create(size_t size, struct str key, uint64_t expires);

/* The unexpired entry, which now counts as the most recent; or NULL. */
struct lru_entry *lru_find(struct lru *lru, struct str key);
/* Replaces any entry with the same key, and evicts others until the weight is within `capacity`. */
void lru_add(struct lru *lru, struct lru_entry *entry, size_t capacity);
void lru_remove(struct lru *lru, struct str key);
void lru_clear(struct lru *lru);
