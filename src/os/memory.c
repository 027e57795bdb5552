/* Heap allocation that aborts on failure, and free lists. */
#include "os/memory.h"

#include <stdio.h>
#include <string.h>

struct free_piece {
    struct free_piece *next;
};

static struct free_list end_of_lists;
static _Thread_local struct free_list *lists = &end_of_lists;

static void *checked(void *memory, size_t size)
{
    if (!memory) {
        fprintf(stderr, "weir: out of memory, allocating %zu bytes\n", size);
        abort();
    }
    return memory;
}

void *memory_raw(size_t size)
{
    return checked(malloc(size ? size : 1), size);
}

void *memory_zeroed(size_t size)
{
    return checked(calloc(1, size ? size : 1), size);
}

void *memory_resize(void *memory, size_t size)
{
    return checked(realloc(memory, size ? size : 1), size);
}

void *memory_aligned(size_t size)
{
    size_t lines = size ? (size - 1) / CACHE_LINE + 1 : 1;

    return memset(checked(aligned_alloc(CACHE_LINE, lines * CACHE_LINE), size), 0, lines * CACHE_LINE);
}

void *free_list_take(struct free_list *list)
{
    struct free_piece *piece = list->first;

    if (!piece)
        return memory_raw(list->size);
    list->first = piece->next;
    __builtin_prefetch(list->first, 1);
    list->count--;
    return piece;
}

void free_list_give(struct free_list *list, void *piece)
{
    struct free_piece *kept = piece;

    if (MEMORY_SANITIZED || list->count >= list->limit) {
        free(piece);
        return;
    }
    if (!list->next) {
        list->next = lists;
        lists = list;
    }
    kept->next = list->first;
    list->first = kept;
    list->count++;
}

void free_lists_clear(void)
{
    for (struct free_list *list = lists; list; list = list->next)
        while (list->first)
            free(free_list_take(list));
}
