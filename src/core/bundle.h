/* Everything that one load took from outside: file contents, name lookups, open logs and sockets.
 * The master records a bundle; the worker replays it, and so opens nothing of its own choosing. */
#pragma once

#include "core/pool.h"

struct bundle;

struct bundle_item {
    struct str data; /* NUL-terminated, and lasts as long as the bundle */
    int fd;          /* or -1; the bundle closes it */
    int error;       /* an errno value, or 0 */
};

/* Does the real work in the master. `item` starts empty; `data` may live in `pool`. */
typedef void bundle_producer(struct bundle_item *item, struct pool *pool, const void *argument);

/* A bundle that records. */
struct bundle *bundle_create(void);
void bundle_destroy(struct bundle *bundle);

/* Returns the item under `key`, which starts with its kind, as in "file:/a/b". When recording, the first call for
 * a key runs `produce`. When replaying, a key that was not recorded has error ENOENT. */
const struct bundle_item *bundle_get(struct bundle *bundle, struct str key, bundle_producer *produce,
                                     const void *argument);

/* Takes an item's descriptor out of the bundle's care, so that a removed listener closes before its cycle ends. */
int bundle_take_fd(struct bundle *bundle, struct str key);

/* Over a blocking unix socket. The receiver gets a bundle that replays, or NULL with errno set. */
bool bundle_send(const struct bundle *bundle, int socket);
struct bundle *bundle_receive(int socket);
