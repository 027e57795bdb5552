/* One `server` of a group: its address and parameters, as a configuration line or a live edit gives them. */
#pragma once

#include "event/dns/resolver.h"
#include "upstream/upstream.h"

#define SERVER_MAX_WEIGHT 1000000
#define SERVER_MAX_ID 32

typedef ARRAY(struct dns_address) dns_address_array;

struct upstream_server {
    uint32_t weight, max_conns, max_fails;
    bool backup, down, drain, resolve;
    uint64_t fail_timeout, slow_start;
    bool backs_off; /* `fall` or `rise` is given: a failed connection rests it, for longer each time */
    bool has_max_fails;
    uint32_t fall, rise;
    uint32_t group_weight; /* 0 when not given */
    enum peer_protocol protocol;
    bool tls, upgrade_scheme;
    struct str sni, id, group, service;

    struct str name; /* as written */
    struct str host;
    uint16_t port;
    bool has_port;
    dns_address_array addresses; /* with port 0 where `port` applies */

    /* The rest is kept by the roster. */
    bool is_answered;   /* DNS has said something about it */
    bool is_edited;     /* a live edit has added, changed or removed it */
    bool is_removed;    /* and so it has no peers */
    uint64_t line_hash; /* of the configuration line behind it, or 0 */
};

typedef ARRAY(struct upstream_server) upstream_server_array;

/* For server_start(); 0 demands a port. */
static inline uint16_t server_default_port(enum realm realm)
{
    return realm == REALM_HTTP ? 80 : 0;
}

/* These three read a server in turn, at load time or at run time. Each returns NULL, or what is wrong.
 * The server points into the strings that it is given. */

/* Sets the defaults and the address. A name that is no literal address has no `addresses` yet. */
const char *server_start(struct upstream_server *server, struct pool *pool, struct str address, uint16_t default_port);
/* Takes one parameter, such as "weight=2". */
const char *server_set(struct upstream_server *server, struct str parameter);
/* Checks the parameters against each other. */
const char *server_finish(struct upstream_server *server);

/* Whether its address is a name to look up. */
bool server_has_name(const struct upstream_server *server);
/* The name to ask DNS about: the host, or that of its SRV records. */
struct str server_dns_name(const struct upstream_server *server, struct pool *pool);

enum parameter_kind { PARAMETER_FLAG, PARAMETER_NUMBER, PARAMETER_TIME, PARAMETER_TEXT };

struct server_setting {
    const char *name;
    enum parameter_kind kind;
    uint32_t min, max; /* of a number, or of a text's length */
    struct str value;  /* as it follows "=" */
    bool is_default;
};

typedef ARRAY(struct server_setting) server_setting_array;

/* Every parameter, with the server's value for it. */
server_setting_array server_settings(const struct upstream_server *server, struct pool *pool);
/* Those that differ from the defaults, as server_set() takes them. State files hold hashes of these, so how and in
 * which order they are written must not change. */
str_array server_parameters(const struct upstream_server *server, struct pool *pool);

struct upstream_server server_copy(const struct upstream_server *server, struct pool *pool);
dns_address_array addresses_copy(const struct dns_address *addresses, size_t count, struct pool *pool);
