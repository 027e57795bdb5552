/* Arena allocation, and the arrays that grow in it. */
#include "core/pool.h"
#include "core/array.h"
#include "core/text.h"
#include "os/memory.h"

#define CHUNK_SIZE 8192
#define SEPARATE_ABOVE 2048
#define ALIGNMENT _Alignof(max_align_t)

struct chunk {
    _Alignas(max_align_t) struct chunk *next;
};

struct cleanup {
    void (*run)(void *data);
    void *data;
    struct cleanup *next;
};

/* It stands at the start of its own first chunk. */
struct pool {
    _Alignas(max_align_t) char *room;
    char *end;
    struct chunk *chunks, *separate;
    struct cleanup *cleanups;
    size_t growth;
    bool is_small;
};

static _Thread_local struct free_list spare_chunks = {CHUNK_SIZE, 512};

static size_t aligned(size_t size)
{
    return (size + ALIGNMENT - 1) & ~(ALIGNMENT - 1);
}

struct pool *pool_create(void)
{
    struct pool *pool = free_list_take(&spare_chunks);

    *pool = (struct pool){.room = (char *)(pool + 1), .end = (char *)pool + CHUNK_SIZE};
    return pool;
}

struct pool *pool_create_small(size_t size)
{
    size = aligned(size); /* or an allocation could leave `room` beyond `end` */
    struct pool *pool = memory_raw(sizeof *pool + size);

    *pool = (struct pool){.room = (char *)(pool + 1), .end = (char *)(pool + 1) + size, .is_small = true};
    return pool;
}

void pool_destroy(struct pool *pool)
{
    while (pool->cleanups) {
        const struct cleanup *cleanup = pool->cleanups;

        pool->cleanups = cleanup->next;
        cleanup->run(cleanup->data);
    }
    for (struct chunk *chunk = pool->separate, *next; chunk; chunk = next) {
        next = chunk->next;
        free(chunk);
    }
    for (struct chunk *chunk = pool->chunks, *next; chunk; chunk = next) {
        next = chunk->next;
        free_list_give(&spare_chunks, chunk);
    }
    if (pool->is_small)
        free(pool);
    else
        free_list_give(&spare_chunks, pool);
}

size_t pool_growth(const struct pool *pool)
{
    return pool->growth;
}

__attribute__((noinline)) static void *take_new_chunk(struct pool *pool, size_t size)
{
    bool separate = MEMORY_SANITIZED || size > SEPARATE_ABOVE;
    struct chunk **list = separate ? &pool->separate : &pool->chunks;

    if (size > SIZE_MAX / 2)
        abort();
    struct chunk *chunk = separate ? memory_raw(sizeof *chunk + size) : free_list_take(&spare_chunks);
    chunk->next = *list;
    *list = chunk;
    pool->growth += separate ? sizeof *chunk + size : CHUNK_SIZE;
    if (!separate) {
        pool->room = (char *)(chunk + 1) + aligned(size);
        pool->end = (char *)chunk + CHUNK_SIZE;
    }
    return chunk + 1;
}

void *pool_raw(struct pool *pool, size_t size)
{
    char *memory = pool->room;

    if (MEMORY_SANITIZED || UNLIKELY(size > (size_t)(pool->end - memory)))
        return take_new_chunk(pool, size);
    pool->room += aligned(size);
    return memory;
}

void *pool_alloc(struct pool *pool, size_t size)
{
    return memset(pool_raw(pool, size), 0, size);
}

void pool_cleanup(struct pool *pool, void (*cleanup)(void *data), void *data)
{
    struct cleanup *entry = pool_raw(pool, sizeof *entry);

    *entry = (struct cleanup){cleanup, data, pool->cleanups};
    pool->cleanups = entry;
}

struct str pool_join(struct pool *pool, struct str a, struct str b)
{
    char *copy = pool_raw(pool, a.len + b.len + 1);

    if (a.len)
        memcpy(copy, a.ptr, a.len);
    if (b.len)
        memcpy(copy + a.len, b.ptr, b.len);
    copy[a.len + b.len] = '\0';
    return str_of(copy, a.len + b.len);
}

struct str pool_str(struct pool *pool, struct str s)
{
    return pool_join(pool, s, STR_NULL);
}

struct str pool_lower(struct pool *pool, struct str s)
{
    char *copy = pool_raw(pool, s.len + 1);

    for (size_t i = 0; i < s.len; i++)
        copy[i] = char_lower(s.ptr[i]);
    copy[s.len] = '\0';
    return str_of(copy, s.len);
}

struct str pool_number(struct pool *pool, uint64_t number)
{
    char digits[24];
    struct text text = TEXT_ON(digits, NULL);

    text_number(&text, number);
    return pool_str(pool, text_str(&text));
}

struct str pool_printf(struct pool *pool, const char *format, ...)
{
    struct text text = TEXT_IN(pool);
    va_list args;

    va_start(args, format);
    text_vprintf(&text, format, args);
    va_end(args);
    return text_str(&text);
}

void *array_grow(struct pool *pool, const void *items, size_t count, size_t *capacity, size_t item_size)
{
    *capacity = count ? count * 2 : 4;
    void *larger = pool_raw(pool, *capacity * item_size);
    return count ? memcpy(larger, items, count * item_size) : larger;
}
