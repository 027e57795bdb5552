/* What map, geo and split_clients share: a block of plain lines that defines a variable. */
#pragma once

#include "core/variable.h"

struct lookup_block {
    /* Reads one line, which is the directive in hand. Returns false after conf_error(). */
    bool (*read_line)(struct conf *cf, const struct conf_node *line, void *table);
    variable_getter *get; /* finds `table` in variable->data */
};

/* From a CONF_BLOCK setter whose last argument is the variable: declares it, and reads every line into `table`.
 * A line "volatile" keeps the value from being cached. */
bool lookup_block_read(struct conf *cf, const struct lookup_block *block, void *table);

/* The name in an argument such as "$name"; absent after conf_error(). */
struct str conf_variable_name(struct conf *cf, struct str arg);
