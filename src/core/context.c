/* What an HTTP request and a stream session have in common. */
#include "core/context.h"
#include "os/clock.h"

struct context_data {
    _Alignas(max_align_t) const void *key;
    struct context_data *next;
};

static _Thread_local size_t open_contexts;

void context_open(struct context *ctx, struct pool *pool, struct cycle *cycle, const struct scope *server,
                  struct client *client)
{
    ctx->pool = pool;
    ctx->cycle = cycle_hold(cycle);
    ctx->server = server;
    ctx->main = ctx;
    ctx->client = client_hold(client);
    ctx->remote = &client->remote;
    ctx->realm = server->realm;
    ctx->started = clock_now();
    ctx->log.connection = client->number;
    ctx->log.verbose = client->is_debugged;
    context_set_scope(ctx, server);
    list_append(&cycle->loops[thread_loop_index].contexts, &ctx->link);
    open_contexts++;
}

void context_close(struct context *ctx)
{
    struct cycle *cycle = ctx->cycle;
    struct client *client = ctx->client;

    link_remove(&ctx->link);
    open_contexts--;
    pool_destroy(ctx->pool);
    client_release(client);
    cycle_release(cycle);
}

size_t context_count(void)
{
    return open_contexts;
}

void *context_data(const struct context *ctx, const void *key)
{
    for (struct context_data *data = ctx->data; data; data = data->next)
        if (data->key == key)
            return data + 1;
    return NULL;
}

void *context_add_data(struct context *ctx, const void *key, size_t size)
{
    struct context_data *data = pool_alloc(ctx->pool, sizeof *data + size);

    *data = (struct context_data){key, ctx->data};
    ctx->data = data;
    return data + 1;
}
