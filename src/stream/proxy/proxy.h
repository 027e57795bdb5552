/* proxy_pass in a stream server: a session's way to a backend, and the relay between the two. */
#pragma once

#include "event/pace.h"
#include "stream/session.h"
#include "upstream/dial.h"

#define RESPONSES_UNLIMITED (-1)

struct stream_proxy_conf {
    const struct template *target;
    struct upstream *group; /* NULL if the target has variables */
    struct str host;
    struct dial_conf dial;
    bool bind_dynamic, half_close, next_upstream, ssl;
    unsigned protocol; /* the version of the PROXY header, or 0 */
    template_array alpn;
    size_t buffer_size;
    uint64_t connect_timeout, timeout, next_upstream_timeout;
    int64_t next_upstream_tries, requests, responses;
    const struct template *upload_rate, *download_rate;
};

MODULE_CONF(stream_proxy, struct stream_proxy_conf)

/* One direction of a session. */
struct flow {
    struct stream_proxy *proxy;
    struct pace pace;  /* a rate of 0 is no limit */
    struct timer rest; /* set while the rate holds the flow back */
    uint64_t datagrams;
    bool ended;
};

struct stream_proxy {
    struct stream_session *session;
    const struct stream_proxy_conf *conf;
    const struct relay *relay;
    struct attempt attempt;
    struct str host;
    struct dial dial;
    struct timer timer; /* for connecting, and then for silence */
    uint64_t started;
    struct flow up, down;

    /* TCP */
    struct conn *backend;
    bool is_relaying;

    /* UDP */
    int fd;
    struct watch *watch;
    ARRAY(struct str) early; /* datagrams that wait for a backend to be chosen */
    size_t early_size;
};

/* What TCP and UDP do differently. */
struct relay {
    int type;
    /* Connects as `dial` says. In the end it calls stream_proxy_connected() or stream_proxy_failed(). */
    void (*connect)(struct stream_proxy *p);
    void (*close)(struct stream_proxy *p); /* whatever `connect` opened, if anything */
    void (*on_timeout)(struct stream_proxy *p);
    void (*on_rested)(struct flow *flow);
    void (*on_datagram)(struct stream_session *s, struct str data);
};

extern const struct relay stream_tcp_relay, stream_udp_relay;

stream_handler stream_proxy_serve;

/* For the relays. */
void stream_proxy_connected(struct stream_proxy *p, int fd);
/* No connection was made, and that is logged: tries the next peer, or ends the session. */
void stream_proxy_failed(struct stream_proxy *p);
/* Counts bytes from the backend. */
void stream_proxy_received(struct stream_proxy *p, size_t len);
/* Logs why, with the byte counts, and ends the session well. */
void stream_proxy_done(struct stream_proxy *p, const char *why);

/* For probes as well. */

/* Sets all of `dial` but its source as the context's server says; false after logging. `host` is proxy_pass's. */
bool stream_plan_dial(struct dial *dial, struct context *ctx, const struct destination *destination, struct str host,
                      int type);
/* A connected datagram socket; or -1 with errno set, after logging. */
int stream_dial_datagrams(const struct dial *dial, const struct log *log);
/* Why a connection ended before on_ready, in `pool`. */
struct str stream_dial_failure(const struct conn *conn, int error, struct pool *pool);
