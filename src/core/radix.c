/* A radix tree of byte strings. */
#include "core/radix.h"

static struct radix **child_place(const struct radix *node, char initial)
{
    if (!node->initials.count)
        return NULL;
    const char *found = memchr(node->initials.items, initial, node->initials.count);
    return found ? &node->children.items[found - node->initials.items] : NULL;
}

static struct radix *new_node(struct pool *pool, struct str label)
{
    struct radix *node = POOL_NEW(pool, struct radix);
    node->label = label;
    return node;
}

static struct radix *adopt(struct radix *parent, struct pool *pool, struct radix *child)
{
    *ARRAY_PUSH(pool, &parent->initials) = child->label.ptr[0];
    *ARRAY_PUSH(pool, &parent->children) = child;
    return child;
}

/* Returns a new parent of `node` that has the first `len` bytes of its label. */
static struct radix *split(struct radix *node, struct pool *pool, size_t len)
{
    struct radix *parent = new_node(pool, str_take(node->label, len));
    node->label = str_drop(node->label, len);
    adopt(parent, pool, node);
    return parent;
}

void **radix_place(struct radix *root, struct pool *pool, struct str key)
{
    struct radix *node = root;
    while (key.len) {
        struct radix **place = child_place(node, key.ptr[0]);
        if (!place)
            return &adopt(node, pool, new_node(pool, key))->value;
        struct str label = (*place)->label;
        size_t shared = 1;
        while (shared < MIN(label.len, key.len) && label.ptr[shared] == key.ptr[shared])
            shared++;
        if (shared < label.len)
            *place = split(*place, pool, shared);
        node = *place;
        key = str_drop(key, shared);
    }
    return &node->value;
}

const struct radix *radix_child(const struct radix *node, char initial)
{
    struct radix **place = child_place(node, initial);
    return place ? *place : NULL;
}

const struct radix *radix_descend(const struct radix *node, struct str *rest)
{
    const struct radix *child = rest->len ? radix_child(node, rest->ptr[0]) : NULL;
    if (!child || !str_starts(*rest, child->label))
        return NULL;
    *rest = str_drop(*rest, child->label.len);
    return child;
}
