/* Typed arrays that grow inside a pool. A zeroed array is empty; a push may move the items. */
#pragma once

#include "core/pool.h"

#define ARRAY(type)                                                                                                    \
    struct {                                                                                                           \
        type *items;                                                                                                   \
        size_t count, capacity;                                                                                        \
    }

typedef ARRAY(struct str) str_array;

/* Returns `items`, or a larger copy when `count` has reached `*capacity`. */
void *array_make_room(struct pool *pool, void *items, size_t count, size_t *capacity, size_t item_size);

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
