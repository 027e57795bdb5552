/* Listening addresses and the virtual servers behind them, for http and stream alike. */
#pragma once

#include "core/conf.h"
#include "core/context.h"
#include "event/conn.h"

struct binding;

/* What serves a kind of address: HTTP, QUIC or stream. */
struct service {
    const char *name;
    /* TCP and unix: takes over `fd` and the reference to `client`. It sets client->notify and client->owner, and
     * calls client_detach() when it closes the connection. */
    void (*on_connection)(int fd, struct client *client, const struct binding *binding);
    /* The same for an open connection that another service passes on, perhaps with unread input or with TLS. */
    void (*adopt)(struct conn *conn, struct client *client, const struct binding *binding);
    /* UDP: each loop has a socket of its own for the address. `open` runs on the loop when the address first
     * appears, and returns the service's state for it, which survives reloads. `close` runs when the address
     * has gone or the worker quits; it takes over `fd`, and may keep serving the sessions it has. */
    void *(*open_datagrams)(int fd, struct listener *listener);
    void (*close_datagrams)(void *state);
    /* For TLS: a context with no request or session behind it, in which the variables that name a certificate are
     * evaluated. context_close() ends it. */
    struct context *(*open_context)(struct cycle *cycle, const struct scope *server, struct client *client);
};

/* One address that `listen` directives name, in one cycle. */
struct binding {
    struct addr addr;
    int type; /* SOCK_STREAM or SOCK_DGRAM */
    bool ssl, http2, quic, proxy_protocol;
    const struct service *service;
    const struct scope *default_server;
    ARRAY(const struct scope *) servers;
    const struct conf_node *node; /* its first listen directive */
    struct server_index *names;
};

struct server_name {
    struct str text;           /* in lower case, unless it is a regular expression with its "~" */
    const struct regex *regex; /* or NULL */
    const struct conf_node *node;
};

/* The `listen` and `server_name` directives of a server. */
struct server_conf {
    struct str name; /* the first server_name, or "" */
    ARRAY(struct server_name) names;
    ARRAY(const struct binding *) bindings;
};

MODULE_CONF(server, struct server_conf)

/* From a module's begin hook: says who serves a realm's addresses of one socket type. */
void listen_register(struct conf *cf, enum realm realm, int type, const struct service *service);

/* Every binding of a cycle; complete when finish hooks run. */
typedef ARRAY(struct binding *) binding_array;
const binding_array *listen_bindings(const struct cycle *cycle);

/* The server for a lower-case name, or NULL if no server_name matches. A regular expression's captures go to
 * `ctx`, unless that is NULL. */
const struct scope *binding_find_server(const struct binding *binding, struct str name, struct context *ctx);

/* The binding in `cycle` that a connection to `local` reaches, or NULL. */
const struct binding *binding_for_address(const struct cycle *cycle, const struct addr *local, int type);

/* The rest is for a loop's thread. A listener is the run-time side of one socket, and outlives reloads. */

/* The client's binding in cycle_current, or NULL if a reload has removed it. */
const struct binding *client_binding(struct client *client);
/* The same for a datagram sent to `local`. */
const struct binding *listener_binding(const struct listener *listener, const struct addr *local);

/* Makes a client one that has connected to `local`, whose binding in cycle_current this is. */
void client_move(struct client *client, const struct binding *binding, const struct addr *local);

/* For a datagram session: a client that is counted and notified like an accepted one. Returns NULL, having
 * logged it, when worker_connections is reached and no idle client can make way. */
struct client *client_attach(struct listener *listener, const struct addr *remote, const struct addr *local);
/* The connection is over: stops counting and notifying the client, and drops the connection's reference. */
void client_detach(struct client *client);
/* An idle client waits between requests, and is the first to be closed when connections run short. */
void client_set_idle(struct client *client, bool idle);

/* Logs about a connection that has no request, to its default server's error log. */
void client_log(struct client *client, enum log_level level, int error, const char *action, const char *format, ...)
    PRINTF(5, 6);

/* Totals over all loops; `active` includes `idle`. Any thread may call. */
struct connection_totals {
    uint64_t accepted, dropped, active, idle;
};

struct connection_totals connection_totals(void);

/* Whether this loop has been told to finish its work and end. */
bool worker_is_quitting(void);
