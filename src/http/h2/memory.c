/* Size classes over free lists, each piece preceded by its capacity. */
#include "http/h2/memory.h"

#include "core/str.h"
#include "os/memory.h"

enum { CLASS_STEP = 64, CLASS_COUNT = 16, KEPT_PER_CLASS = 1024 };

struct piece {
    size_t capacity;
    _Alignas(max_align_t) char bytes[];
};

static _Thread_local struct free_list classes[CLASS_COUNT];

static struct free_list *class_of(size_t capacity)
{
    size_t index = (sizeof(struct piece) + capacity - 1) / CLASS_STEP;
    if (MEMORY_SANITIZED || index >= CLASS_COUNT)
        return NULL;
    if (UNLIKELY(!classes[index].size))
        classes[index] = (struct free_list){.size = (index + 1) * CLASS_STEP, .limit = KEPT_PER_CLASS};
    return &classes[index];
}

static void *take(size_t size, void *unused)
{
    struct free_list *class = class_of(size);
    struct piece *piece = class ? free_list_take(class) : memory_raw(sizeof(struct piece) + size);
    piece->capacity = size;
    return piece->bytes;
}

static void give(void *bytes, void *unused)
{
    if (!bytes)
        return;
    struct piece *piece = CONTAINER_OF(bytes, struct piece, bytes);
    struct free_list *class = class_of(piece->capacity);
    if (class)
        free_list_give(class, piece);
    else
        free(piece);
}

static void *take_zeroed(size_t count, size_t size, void *unused)
{
    return memset(take(count * size, unused), 0, count * size);
}

static void *resize(void *bytes, size_t size, void *unused)
{
    void *moved = take(size, unused);
    if (bytes)
        memcpy(moved, bytes, MIN(size, CONTAINER_OF(bytes, struct piece, bytes)->capacity));
    give(bytes, unused);
    return moved;
}

nghttp2_mem h2_memory = {.malloc = take, .free = give, .calloc = take_zeroed, .realloc = resize};
