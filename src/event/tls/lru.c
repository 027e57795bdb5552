/* Entries by key, where the least recently used make way. */
#include "event/tls/lru.h"

#include "os/clock.h"
#include "os/memory.h"

void *lru_entry_create(size_t size, struct str key, uint64_t expires)
{
    struct lru_entry *entry = memory_zeroed(size + key.len);
    *entry = (struct lru_entry){
        .key = str_of(memcpy((char *)entry + size, key.ptr, key.len), key.len), .weight = 1, .expires = expires};
    return entry;
}

static void evict(struct lru *lru, struct lru_entry *entry)
{
    table_remove(&lru->table, entry->key);
    link_remove(&entry->link);
    lru->weight -= entry->weight;
    if (lru->empty)
        lru->empty(entry);
    free(entry);
}

struct lru_entry *lru_find(struct lru *lru, struct str key)
{
    struct lru_entry *entry = table_get(&lru->table, key);
    if (!entry)
        return NULL;
    if (entry->expires <= clock_now()) {
        evict(lru, entry);
        return NULL;
    }
    link_remove(&entry->link);
    list_append(&lru->order, &entry->link);
    return entry;
}

void lru_add(struct lru *lru, struct lru_entry *entry, size_t capacity)
{
    unsigned expired = 0;
    lru_remove(lru, entry->key);
    LIST_FOR(oldest, &lru->order, struct lru_entry, link) {
        if (lru->weight + entry->weight <= capacity && (oldest->expires > clock_now() || ++expired > 2))
            break;
        evict(lru, oldest);
    }
    table_put(&lru->table, entry->key, entry);
    list_append(&lru->order, &entry->link);
    lru->weight += entry->weight;
}

void lru_remove(struct lru *lru, struct str key)
{
    struct lru_entry *entry = table_get(&lru->table, key);
    if (entry)
        evict(lru, entry);
}

void lru_clear(struct lru *lru)
{
    LIST_FOR(entry, &lru->order, struct lru_entry, link)
        evict(lru, entry);
    table_clear(&lru->table);
}
