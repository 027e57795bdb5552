/* Listing a directory. It blocks, so call it on the work pool. */
#pragma once

#include "core/array.h"

struct directory_entry {
    struct str name;
    bool is_directory, is_regular; /* of the target, for a symbolic link that has one */
    uint64_t size;
    time_t modified;
};

typedef ARRAY(struct directory_entry) directory_listing;

/* Appends the entries whose names do not start with a dot, in no order. Returns 0 or an errno value, which is E2BIG
 * for more than a million. */
int directory_list(struct pool *pool, const char *path, directory_listing *listing);
