/* Who is at the other end of an accepted connection. */
#include "core/client.h"
#include "os/clock.h"
#include "os/memory.h"

#include <stdatomic.h>

struct client *client_create(void)
{
    static atomic_uint_fast64_t numbered;
    struct client *client = NEW(struct client);

    client->refs = 1;
    client->fd = -1;
    client->number = atomic_fetch_add_explicit(&numbered, 1, memory_order_relaxed) + 1;
    client->started = clock_now();
    return client;
}

static void forget_local(struct client *client)
{
    if (client->owns_local)
        free((void *)(uintptr_t)client->local);
}

void client_release(struct client *client)
{
    if (--client->refs)
        return;
    for (struct client_cleanup *cleanup; (cleanup = client->cleanups);) {
        client->cleanups = cleanup->next;
        cleanup->run(cleanup);
    }
    if (client->secure)
        client->secure->release(client->secure);
    forget_local(client);
    free(client->proxied);
    free(client);
}

void client_set_local(struct client *client, const struct addr *addr)
{
    struct addr *copy = NEW(struct addr);

    *copy = *addr;
    forget_local(client);
    client->local = copy;
    client->owns_local = true;
}

const struct addr *client_local(struct client *client)
{
    static const struct addr unknown;

    if (client->fd >= 0 && (!client->local || addr_is_wildcard(client->local))) {
        struct addr found = {.len = sizeof found.local};

        if (getsockname(client->fd, &found.any, &found.len) == 0)
            client_set_local(client, &found);
    }
    return client->local ? client->local : &unknown;
}
