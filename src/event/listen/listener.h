/* A loop's listeners and clients, as the worker drives them. All of it is for a loop's thread. */
#pragma once

#include "event/listen.h"

/* A loop's view of one address. It lasts as long as the loop, so clients may outlive the address's socket. */
struct listener {
    struct listener_identity {
        const struct service *service;
        int type;
        struct addr addr;
    } identity;
    const struct binding *binding; /* in cycle_current; NULL while the address has no socket of its own */
    bool is_shared;                /* its socket serves other bindings too */
    bool is_wildcard;
    bool spreads;       /* every loop accepts from the same socket */
    ino_t socket;       /* tells one socket from the next */
    struct gate *gate;  /* accepts connections */
    bool has_datagrams; /* the service has the socket */
    void *datagrams;
    struct link link;
    struct str key;
};

/* Points the listeners at cycle_current, closes those that it lacks, and drains the clients that it has no place for.
 * `previous` is the cycle that it replaces, or NULL. */
void listeners_update(const struct cycle *previous);
/* Starts on the sockets that are new. Every loop must have had listeners_update(), since any may get their clients. */
void listeners_open(void);
/* Closes every listener and drains every client; worker_is_quitting() is true from now on. */
void listeners_quit(void);
/* Whether a closed listener may still deliver a connection. */
bool listeners_are_closing(void);
void listeners_free(void);

/* Starts serving a connection on this loop, or closes it. */
void clients_admit(struct listener *listener, int fd, const struct addr *remote);
/* A loop with markedly fewer clients than this one, which expects one more from now on; or -1. */
int clients_choose_loop(void);
/* On that loop, when the connection gets there. */
void clients_arrived(void);
void clients_drain_displaced(const struct cycle *previous);
void clients_notify_all(enum client_notice notice);
/* Closes some of the clients that have been idle longest. Returns false if there are none. */
bool clients_free_descriptors(void);
size_t clients_count(void);
