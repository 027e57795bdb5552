/* Opening connections to backends, and keeping idle ones for reuse. All of it is per loop. */
#pragma once

#include "core/hash.h"
#include "core/template.h"
#include "event/conn.h"
#include "upstream/upstream.h"

/* The settings of `*_bind`, `*_socket_keepalive` and `*_socket_*buf`, for embedding in a module's own. */
struct dial_conf {
    struct dial_bind {
        const struct template *address;
        bool transparent;
    } bind;
    bool keepalive;
    size_t rcvbuf, sndbuf;
};

conf_setter dial_set_bind;

/* A way to the backend through a go-between. */
struct dial_detour {
    const struct addr *addr;
    struct str request; /* what the go-between is told */
    /* Holds the connecting connection, and any TLS on it, back until the go-between has agreed. */
    void (*begin)(const struct dial_detour *detour, struct conn *conn);
};

struct dial {
    const struct addr *addr;
    const struct dial_conf *conf;
    const struct addr *from;          /* NULL for any */
    const struct tls_plan *tls;       /* NULL for none */
    struct str preamble;              /* sent first, outside TLS */
    const struct dial_detour *detour; /* NULL for none */
};

/* Evaluates `*_bind` into dial->from. Returns false after logging a malformed address. */
bool dial_choose_source(struct dial *dial, struct context *ctx);

/* A non-blocking socket with the dial's options, not yet connected; or -1 after logging. */
int dial_socket(const struct dial *dial, int type, const struct log *log);

/* Connects; the handler gets on_ready once any TLS handshake is done, or on_end. NULL after logging. */
struct conn *dial_start(const struct dial *dial, const struct log *log, const struct conn_handler *handler,
                        void *owner);

/* Equal for dials whose connections are interchangeable. `purpose` stands for the group, protocol and location. */
struct fingerprint dial_key(const struct dial *dial, uint64_t purpose);

/* The most recently used idle connection under `key`, or NULL. The caller sets its handler. */
struct conn *idle_take(struct fingerprint key);

/* Keeps the connection for at most `timeout`, or closes it if the limits say so. `group` is what they count by. */
void idle_put(struct conn *conn, struct fingerprint key, uint64_t group, const struct keepalive *limits,
              uint64_t timeout);
