/* A cycle's listening addresses and their sockets, as the files of this folder share them. */
#pragma once

#include "core/table.h"
#include "event/listen.h"

enum keepalive_choice { KEEPALIVE_SYSTEM, KEEPALIVE_ON, KEEPALIVE_OFF };

/* The parameters of `listen` that belong to a socket. Each is 0 when not given. */
struct socket_options {
    int backlog, rcvbuf, sndbuf, fastopen;
    int keepalive; /* an enum keepalive_choice */
    int keep_idle, keep_interval, keep_count;
    int deferred, dual_stack, multipath;
};

struct listen_address {
    struct binding binding;
    struct socket_options options;
    bool has_options;
    bool has_default;
    bool reuseport;
    bool wants_socket;     /* it may not share the wildcard address's */
    bool is_shared;        /* its socket serves other addresses too */
    unsigned socket_count; /* 0 when it shares another's; otherwise 1, or one for each loop */
    int *fds;              /* the bundle's, until listen_close_sockets() */
};

struct listen_table {
    const struct service *services[REALM_COUNT][2]; /* by whether they take datagrams */
    binding_array bindings;
    struct table by_address;
};

static inline struct listen_address *address_of(const struct binding *binding)
{
    return CONTAINER_OF(binding, struct listen_address, binding);
}

struct listen_table *listen_table(struct conf *cf);

/* Returns the address's entry, which is new if its binding has no node yet. */
struct listen_address *listen_table_add(struct conf *cf, const struct addr *addr, int type);

/* The setter of `listen`, and the address of an http server that has none. */
conf_setter listen_directive;
void listen_by_default(struct conf *cf, struct server_conf *server);

/* Builds the binding's index of server names. */
void server_index_build(struct conf *cf, struct binding *binding);

/* Fetches the address's sockets through the bundle. */
void sockets_open(struct conf *cf, struct listen_address *address);
