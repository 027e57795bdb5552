/* A resolver's cache of answers, which all loops share. */
#include "event/dns/query.h"

#include "os/clock.h"

#define CACHE_ENTRIES 4096
/* Larger answers are rare, and would let a hostile zone fill the memory. */
#define CACHE_MAX_ADDRESSES 64

struct entry {
    struct link link;
    struct dns_result *result;
    struct str key;
    char text[];
};

struct dns_result *dns_result_create(struct dns_answer answer)
{
    size_t size = sizeof(struct dns_result) + answer.count * sizeof(struct dns_address);
    for (size_t i = 0; i < answer.count; i++)
        size += answer.addresses[i].target.len;
    struct dns_result *result = memory_raw(size);
    struct dns_address *addresses = (struct dns_address *)(result + 1);
    char *text = (char *)(addresses + answer.count);
    for (size_t i = 0; i < answer.count; i++) {
        struct str target = answer.addresses[i].target;
        addresses[i] = answer.addresses[i];
        if (target.len)
            addresses[i].target.ptr = memcpy(text, target.ptr, target.len);
        text += target.len;
    }
    atomic_init(&result->refs, 1);
    result->answer = answer;
    result->answer.addresses = addresses;
    return result;
}

void dns_result_release(struct dns_result *result)
{
    if (atomic_fetch_sub(&result->refs, 1) == 1)
        free(result);
}

static void evict(struct resolver *resolver, struct entry *entry)
{
    table_remove(&resolver->cache, entry->key);
    link_remove(&entry->link);
    dns_result_release(entry->result);
    free(entry);
}

struct dns_result *dns_cache_find(struct resolver *resolver, struct str key)
{
    struct dns_result *result = NULL;
    pthread_mutex_lock(&resolver->lock);
    struct entry *entry = table_get(&resolver->cache, key);
    if (entry && clock_now() < entry->result->answer.expires) {
        result = entry->result;
        atomic_fetch_add(&result->refs, 1);
        link_remove(&entry->link);
        list_append(&resolver->by_use, &entry->link);
    }
    pthread_mutex_unlock(&resolver->lock);
    return result;
}

void dns_cache_store(struct resolver *resolver, struct str key, struct dns_result *result)
{
    if (result->answer.status != DNS_OK || result->answer.count > CACHE_MAX_ADDRESSES)
        return;
    struct entry *entry = memory_zeroed(sizeof(*entry) + key.len);
    entry->key = str_of(memcpy(entry->text, key.ptr, key.len), key.len);
    entry->result = result;
    atomic_fetch_add(&result->refs, 1);

    pthread_mutex_lock(&resolver->lock);
    struct entry *old = table_get(&resolver->cache, key);
    if (!old && resolver->cache.count >= CACHE_ENTRIES)
        old = LIST_FIRST_ITEM(&resolver->by_use, struct entry, link);
    if (old)
        evict(resolver, old);
    table_put(&resolver->cache, entry->key, entry);
    list_append(&resolver->by_use, &entry->link);
    pthread_mutex_unlock(&resolver->lock);
}

void dns_cache_clear(struct resolver *resolver)
{
    LIST_FOR(entry, &resolver->by_use, struct entry, link)
        evict(resolver, entry);
    table_clear(&resolver->cache);
}
