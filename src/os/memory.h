/* Heap allocation that aborts on failure, so that callers do not check. Release with free(). */
#pragma once

#include <stddef.h>
#include <stdlib.h>

#if defined(__SANITIZE_ADDRESS__)
#define MEMORY_SANITIZED 1
#elif defined(__has_feature)
#if __has_feature(address_sanitizer)
#define MEMORY_SANITIZED 1
#endif
#endif
#ifndef MEMORY_SANITIZED
#define MEMORY_SANITIZED 0
#endif

#define CACHE_LINE 64

void *memory_raw(size_t size) __attribute__((malloc, returns_nonnull));
void *memory_zeroed(size_t size) __attribute__((malloc, returns_nonnull));
void *memory_resize(void *memory, size_t size) __attribute__((returns_nonnull));
/* Zeroed, and starting on a cache line. */
void *memory_aligned(size_t size) __attribute__((malloc, returns_nonnull));

#define NEW(type) ((type *)memory_zeroed(sizeof(type)))

/* Equal-sized pieces kept for reuse; declare it _Thread_local. Under AddressSanitizer it keeps none. */
struct free_list {
    size_t size;
    unsigned limit;
    unsigned count;
    struct free_piece *first;
    struct free_list *next; /* among the thread's lists, once it has kept something */
};

void *free_list_take(struct free_list *list) __attribute__((returns_nonnull));
void free_list_give(struct free_list *list, void *piece);
/* Frees what all of this thread's lists keep. Call it when the thread has nothing to do, and before it ends. */
void free_lists_clear(void);
