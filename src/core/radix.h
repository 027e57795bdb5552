/* A radix tree of byte strings, for longest-prefix searches whose cost depends on the subject alone.
 * It is built in a pool by one thread; after that any thread may read it. */
#pragma once

#include "core/array.h"

/* A zeroed node is an empty tree. */
struct radix {
    struct str label; /* the bytes between the parent and this node */
    void *value;
    ARRAY(char) initials; /* the first byte of each child's label */
    ARRAY(struct radix *) children;
};

/* Returns the place for the value of `key`, which is NULL at first. `key` must last as long as the tree. */
void **radix_place(struct radix *root, struct pool *pool, struct str key);

/* One step down: returns the child whose label starts `*rest`, and removes the label from it; or NULL. */
const struct radix *radix_descend(const struct radix *node, struct str *rest);

/* The child whose label starts with `initial`, or NULL. */
const struct radix *radix_child(const struct radix *node, char initial);
