/* Intrusive doubly linked lists. A zeroed list is empty, and a zeroed link is in no list. */
#pragma once

#include "core/macros.h"

struct link {
    struct link *next, *prev;
};

struct list {
    struct link head;
};

static inline bool link_is_listed(const struct link *link)
{
    return link->next != NULL;
}

static inline bool list_is_empty(const struct list *list)
{
    return list->head.next == NULL || list->head.next == &list->head;
}

static inline void link_insert_after(struct link *place, struct link *link)
{
    if (!place->next)
        place->next = place->prev = place;
    link->prev = place;
    link->next = place->next;
    place->next->prev = link;
    place->next = link;
}

static inline void list_prepend(struct list *list, struct link *link)
{
    link_insert_after(&list->head, link);
}

static inline void list_append(struct list *list, struct link *link)
{
    link_insert_after(list->head.prev ? list->head.prev : &list->head, link);
}

/* Does nothing to a link that is in no list. */
static inline void link_remove(struct link *link)
{
    if (!link->next)
        return;
    link->prev->next = link->next;
    link->next->prev = link->prev;
    link->next = link->prev = NULL;
}

/* Appends all of `from`, which is left empty. */
static inline void list_move_all(struct list *to, struct list *from)
{
    if (list_is_empty(from))
        return;
    struct link *first = from->head.next, *last = from->head.prev;

    first->prev = to->head.prev ? to->head.prev : &to->head;
    first->prev->next = first;
    last->next = &to->head;
    to->head.prev = last;
    *from = (struct list){0};
}

static inline void *list_item(const struct list *list, struct link *link, size_t offset)
{
    return link && link != &list->head ? (char *)link - offset : NULL;
}

/* These yield NULL past the ends. */
#define LIST_FIRST_ITEM(list, type, member) ((type *)list_item(list, (list)->head.next, offsetof(type, member)))
#define LIST_LAST_ITEM(list, type, member) ((type *)list_item(list, (list)->head.prev, offsetof(type, member)))
#define LIST_NEXT_ITEM(list, item, type, member) ((type *)list_item(list, (item)->member.next, offsetof(type, member)))

/* Declares `item` as each item in turn. The body may remove that item, and no other. */
#define LIST_FOR(item, list, type, member)                                                                             \
    for (type *item = LIST_FIRST_ITEM(list, type, member), *item##_next = NULL;                                        \
         item && (item##_next = LIST_NEXT_ITEM(list, item, type, member), true); item = item##_next)
