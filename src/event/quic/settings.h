/* What the `quic_*` directives say. A connection takes them from its address's default server. */
#pragma once

#include "core/conf.h"
#include "core/table.h"

#define QUIC_SERVER_ID_SIZE 4

/* What one host key, or one line of a secret file, comes to. */
struct quic_secret {
    uint8_t number; /* 0 to 7; connection IDs carry it */
    uint8_t id_key[16];
    uint8_t token_key[32];
};

typedef ARRAY(struct quic_secret) quic_secret_array;

struct quic_conf {
    bool retry, gso, bpf;
    int64_t connection_ids, max_handshakes;
    uint64_t idle_timeout, initial_rtt;
    unsigned congestion;       /* an ngtcp2_cc_algo */
    quic_secret_array secrets; /* the first one seals; empty for weir's own */
    struct str server_id;
    struct str qlog_directory;
};

MODULE_CONF(quic, struct quic_conf)

/* What the module keeps for a whole cycle that has a `quic` listener. */
struct quic_load {
    struct table servers; /* see credentials.h */
    struct quic_secret *own_secret;
};

static inline struct quic_load *quic_loaded(const struct cycle *cycle)
{
    return cycle->shared[quic_slot];
}
