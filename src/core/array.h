/* Typed arrays that grow inside a pool. A zeroed array is empty; a push may move the items. */
#pragma once

#include "core/pool.h"

#define ARRAY(type)                                                                                                    \
    struct {                                                                                                           \
        type *items;                                                                                                   \
        size_t count, capacity;                                                                                        \
    }

typedef ARRAY(struct str) str_array;

/* Returns a copy of the `count` items with room for more, and sets `*capacity`. */
void *array_grow(struct pool *pool, const void *items, size_t count, size_t *capacity, size_t item_size);

/* Returns `items`, or a larger copy when `count` has reached `*capacity`; the next item is zeroed. */
static inline void *array_make_room(struct pool *pool, void *items, size_t count, size_t *capacity, size_t item_size)
{
    if (UNLIKELY(count >= *capacity))
        items = array_grow(pool, items, count, capacity, item_size);
    memset((char *)items + count * item_size, 0, item_size);
    return items;
}

/* Appends a zeroed item and yields its address. */
#define ARRAY_PUSH(pool, array)                                                                                        \
    ({                                                                                                                 \
        __auto_type array_ = (array);                                                                                  \
        array_->items = array_make_room(pool, array_->items, array_->count, &array_->capacity,                         \
                                        sizeof(__typeof__(*array_->items)));                                           \
        &array_->items[array_->count++];                                                                               \
    })

/* Declares `item` as a pointer to each item in turn. */
#define ARRAY_FOR(item, array)                                                                                         \
    for (__auto_type item = (array)->items; item && item < (array)->items + (array)->count; item++)
