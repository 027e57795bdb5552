/* What an HTTP request and a stream session have in common, so that variables, logs, access rules and
 * upstream groups serve both. Each embeds one as its first member. It belongs to one loop. */
#pragma once

#include "core/client.h"
#include "core/cycle.h"
#include "core/log.h"

/* The groups of the last regular expression that matched; none if it had none. */
struct captures {
    struct str *groups;
    unsigned count;
};

struct context {
    struct pool *pool;
    struct cycle *cycle;
    const struct scope *scope; /* the settings in force; change it with context_set_scope() */
    const struct scope *server;
    struct context *main; /* itself, except in a subrequest */
    struct client *client;
    const struct addr *remote; /* the client's, unless realip replaced it; never NULL */
    enum realm realm;
    unsigned status;
    uint64_t started;
    uint64_t bytes_sent, bytes_received;
    struct log log;
    struct variable_value *values; /* in `main`, allocated at first use */
    unsigned variable_depth;
    struct captures captures;
    struct upstream_try *first_try, *last_try;
    struct context_data *data;
    struct link link;                   /* in its cycle's list */
    void (*abort)(struct context *ctx); /* ends it now: its cycle has run out of time */
};

/* Starts a main context in `pool`. It holds the cycle and the client until context_close(), which destroys the pool. */
void context_open(struct context *ctx, struct pool *pool, struct cycle *cycle, const struct scope *server,
                  struct client *client);
void context_close(struct context *ctx);

/* How many are open on this loop. */
size_t context_count(void);

static inline void context_set_scope(struct context *ctx, const struct scope *scope)
{
    ctx->scope = ctx->log.scope = scope;
}

/* A module's own data for this context, or NULL. `key` is any address of the module's, usually its struct module. */
void *context_data(const struct context *ctx, const void *key);
/* Adds `size` zeroed bytes under `key`, hiding any before. They survive internal redirects. */
void *context_add_data(struct context *ctx, const void *key, size_t size);
