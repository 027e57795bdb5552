/* The registry of named objects that outlive a reload. */
#include "core/state.h"

#include "core/table.h"

#include <pthread.h>

struct state_header {
    const struct state_kind *kind;
    atomic_size_t refs;
    struct str key; /* the kind's address, then the name; it is stored after the object */
    _Alignas(CACHE_LINE) char object[];
};

static pthread_mutex_t registry_lock = PTHREAD_MUTEX_INITIALIZER;
static struct table registry;

static struct state_header *header_of(const void *state)
{
    return CONTAINER_OF(state, struct state_header, object);
}

static struct state_header *create_state(const struct state_kind *kind, struct str key)
{
    struct state_header *header = memory_aligned(sizeof(*header) + kind->size + key.len + 1);
    header->kind = kind;
    header->key = str_of(memcpy(header->object + kind->size, key.ptr, key.len), key.len);
    atomic_init(&header->refs, 0);
    if (kind->init)
        kind->init(header->object);
    table_put(&registry, header->key, header);
    return header;
}

void *state_adopt(struct cycle *cycle, const struct state_kind *kind, struct str name)
{
    uintptr_t address = (uintptr_t)kind;
    struct str key = pool_join(cycle->pool, str_of((const char *)&address, sizeof(address)), name);
    pthread_mutex_lock(&registry_lock);
    struct state_header *header = table_get(&registry, key);
    if (!header)
        header = create_state(kind, key);
    state_hold(header->object);
    pthread_mutex_unlock(&registry_lock);
    pool_cleanup(cycle->pool, state_release, header->object);
    return header->object;
}

void state_hold(void *state)
{
    atomic_fetch_add_explicit(&header_of(state)->refs, 1, memory_order_relaxed);
}

/* Only the last reference needs the lock: a load may be adopting the object at that moment. */
void state_release(void *state)
{
    struct state_header *header = header_of(state);
    size_t refs = atomic_load(&header->refs);
    while (refs > 1)
        if (atomic_compare_exchange_weak(&header->refs, &refs, refs - 1))
            return;
    pthread_mutex_lock(&registry_lock);
    bool was_last = atomic_fetch_sub(&header->refs, 1) == 1;
    if (was_last)
        table_remove(&registry, header->key);
    pthread_mutex_unlock(&registry_lock);
    if (!was_last)
        return;
    if (header->kind->destroy)
        header->kind->destroy(state);
    free(header);
}

struct str state_name(const void *state)
{
    return str_drop(header_of(state)->key, sizeof(uintptr_t));
}
