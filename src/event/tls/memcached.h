/* A small memcached client for sessions and ticket keys. Each loop has one connection to a server, opened when
 * it is needed; the caller holds the cycle. A server that fails or is slow is left alone for a while. */
#pragma once

#include "core/conf.h"
#include "event/loop.h"

struct memcached;

/* Reads the directive in hand: ADDRESS [tls] [family=] [cert=] [key=]. Other parameters go to `others`.
 * Returns NULL after conf_error(). */
struct memcached *memcached_load(struct conf *cf, str_array *others);
conf_setter memcached_set_server;
/* From the module's finish hook, when the `proxy_ssl_*` settings are complete. */
void memcached_finish(struct conf *cf, struct memcached *server);

const char *memcached_name(const struct memcached *server);

enum memcached_result { MEMCACHED_FOUND, MEMCACHED_MISSING, MEMCACHED_FAILED };

/* Embedded in its owner, zeroed at first. */
struct memcached_get;
typedef void memcached_handler(struct memcached_get *get, enum memcached_result result, struct str value);

struct memcached_get {
    memcached_handler *handler;
    struct awaited_reply *reply; /* NULL unless it is in progress */
};

/* Returns false if the server is down or busy. Otherwise the handler is called once, later. */
bool memcached_get(struct memcached *server, struct str key, struct memcached_get *get, memcached_handler *handler);
void memcached_cancel(struct memcached_get *get);

/* Does nothing if the server is down or busy. */
void memcached_set(struct memcached *server, struct str key, struct str value, time_t seconds);
