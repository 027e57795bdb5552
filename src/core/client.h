/* Who is at the other end of an accepted connection. It belongs to one loop, and outlives the connection
 * while requests hold it. */
#pragma once

#include "core/addr.h"
#include "core/list.h"

/* What a PROXY protocol header said. One heap allocation. */
struct proxy_header {
    struct addr source, destination;
    struct str tlvs;
};

/* What TLS or QUIC negotiated. Each embeds it in an object of its own. */
struct secure_info {
    const struct secure_ops *ops; /* see event/tls/secure.h */
    void (*release)(struct secure_info *info);
};

/* Runs when the client is freed. Its owner embeds it, and puts it at the front of `cleanups`. */
struct client_cleanup {
    struct client_cleanup *next;
    void (*run)(struct client_cleanup *cleanup);
};

enum client_notice {
    CLIENT_DRAIN, /* finish what is in progress, take nothing new, then close */
    CLIENT_ABORT, /* close now */
};

struct client {
    unsigned refs;
    unsigned requests; /* how many have begun */
    int fd;            /* -1 once closed, and for datagrams */
    bool is_datagram : 1;
    bool may_be_forged : 1; /* a QUIC client that has yet to show that it is at `remote` */

    bool is_idle : 1;     /* see client_set_idle() */
    bool is_draining : 1; /* it has had CLIENT_DRAIN */
    bool is_debugged : 1; /* debug_connection names it */
    bool owns_local : 1;
    uint64_t number;
    uint64_t started;
    struct addr remote;
    const struct addr *local; /* use client_local() */
    struct proxy_header *proxied;
    struct secure_info *secure;
    struct listener *listener;
    struct client_cleanup *cleanups;

    /* For the protocol that serves the connection. */
    struct link link;
    void (*notify)(struct client *client, enum client_notice notice);
    void *owner;
};

/* With one reference, a new number, and no descriptor or address. */
struct client *client_create(void);
void client_release(struct client *client);

static inline struct client *client_hold(struct client *client)
{
    client->refs++;
    return client;
}

/* The address that the client connected to; asked of the kernel once, on a wildcard listener. */
const struct addr *client_local(struct client *client);
void client_set_local(struct client *client, const struct addr *addr);
