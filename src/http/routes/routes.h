/* A `routes` block, whose table may be replaced while requests use the one before. */
#pragma once

#include "http/request.h"
#include "http/routes/table.h"

/* It belongs to a cycle. */
struct routes {
    struct route_settings settings;
    _Atomic(struct route_table *) current; /* changed and held under the lineage's lock */
    struct lineage *lineage;
    unsigned local;
};

/* At load time: the block of this name, or NULL after conf_error(). */
struct routes *routes_named(struct conf *cf, struct str name);

/* The current table, which the request keeps until it is freed. It takes no lock unless the table has changed. */
const struct route_table *routes_lease(struct routes *routes, struct http_request *r);

/* Starts a table that passed its check and makes it the current one, unless a reload has superseded the block.
 * This may take long, so no loop may call it. Call routes_keep() afterwards. */
void routes_replace(struct routes *routes, struct route_table *table);
/* On a loop: takes on the current table's background work, unless a loop already has. */
void routes_keep(struct routes *routes);
