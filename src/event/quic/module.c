/* The `quic_*` directives, and the module's hooks. */
#include "event/quic/connection.h"
#include "event/quic/credentials.h"
#include "event/quic/mailbox.h"

enum { LONGEST_INITIAL_RTT = 10000 };

static bool set_server_id(struct conf *cf, void *field)
{
    struct str *id = field;
    *id = hex_decode(cf->pool, cf->args[0]);
    return id->len == QUIC_SERVER_ID_SIZE ||
           conf_error(cf, "\"quic_server_id\" must be %d hexadecimal digits", 2 * QUIC_SERVER_ID_SIZE);
}

static bool set_initial_rtt(struct conf *cf, void *field)
{
    const uint64_t *ms = field;
    return conf_set_msec(cf, field) &&
           ((*ms && *ms <= LONGEST_INITIAL_RTT) || conf_error(cf, "\"quic_initial_rtt\" must be from 1ms to 10s"));
}

static const struct conf_name congestion_names[] = {{"cubic", NGTCP2_CC_ALGO_CUBIC}, {"bbr", NGTCP2_CC_ALGO_BBR}, {0}};

#define WHERE (IN_HTTP | IN_SERVER)
#define CONF struct quic_conf

static const struct directive directives[] = {
    {"quic_retry", WHERE, CONF_FLAG(CONF, retry), "off",
     "Have every client without a valid token prove its address, by a Retry, before anything is kept for it."},
    {"quic_max_handshakes", WHERE, CONF_RANGE(CONF, max_handshakes, 1, INT32_MAX), "256",
     "How many handshakes a loop may have open without a Retry; at most half of worker_connections."},
    {"quic_host_key", WHERE, CONF_CUSTOM(CONF, secrets, quic_set_host_key, 1, 1, "file", 0), NULL,
     "A file with the secret behind address tokens and stateless resets. Without one, it is random."},
    {"quic_secret_file", WHERE, CONF_CUSTOM(CONF, secrets, quic_set_secret_file, 1, 1, "file", 0), NULL,
     "The same with rotation: up to 8 lines of 136 hexadecimal digits, of which the first seals."},
    {"quic_server_id", WHERE, CONF_CUSTOM(CONF, server_id, set_server_id, 1, 1, "hex", 0), NULL,
     "Four bytes that are encrypted into connection IDs, for a load balancer to route by."},
    {"quic_active_connection_id_limit", WHERE, CONF_RANGE(CONF, connection_ids, 2, INT32_MAX), "2",
     "How many of a client's connection IDs to store; more than 8 counts as 8."},
    {"quic_idle_timeout", WHERE, CONF_MSEC(CONF, idle_timeout), "0",
     "Forget a client that has been silent for this long. With 0 it is keepalive_timeout, but at least 30s."},
    {"quic_initial_rtt", WHERE, CONF_CUSTOM(CONF, initial_rtt, set_initial_rtt, 1, 1, "time", 0), "333ms",
     "The round-trip time to assume until one has been measured."},
    {"quic_congestion", WHERE, CONF_ENUM(CONF, congestion, congestion_names), "cubic", "The congestion controller."},
    {"quic_gso", WHERE, CONF_FLAG(CONF, gso), "on",
     "Give the kernel many packets as one, for it or the network card to split."},
    {"quic_qlog_dir", WHERE, CONF_DIRECTORY(CONF, qlog_directory), NULL,
     "Write a qlog file for each connection in this directory."},
    {"quic_bpf", IN_MAIN, CONF_FLAG(CONF, bpf), "off",
     "Either way, packets reach their connection's loop after a migration or reload; weir needs no eBPF for that."},
    {0},
};

static void finish(struct conf *cf)
{
    ARRAY_FOR(binding, listen_bindings(cf->cycle)) {
        if (!(*binding)->quic || conf_has_failed(cf))
            continue;
        struct quic_load *load = cycle_shared(cf->cycle, quic_slot, sizeof(*load));
        load->servers.pool = cf->pool;
        if (!load->own_secret)
            load->own_secret = quic_own_secret(cf->cycle);
        conf_point_at(cf, (*binding)->node);
        if ((*binding)->addr.any.sa_family == AF_UNIX)
            conf_error(cf, "\"quic\" needs an IP address, and not a unix socket");
        else
            quic_credentials_load(cf, *binding);
    }
}

static void start(struct cycle *cycle)
{
    if (quic_loaded(cycle))
        quic_mailbox_open();
}

static void loop_start(struct cycle *cycle)
{
    if (quic_loaded(cycle) && thread_loop_index == 0)
        quic_mailbox_watch();
}

static void loop_end(void)
{
    quic_conns_end();
    quic_mailbox_loop_end();
}

const struct module quic_module = {
    .name = "quic",
    .directives = directives,
    .conf_size = sizeof(struct quic_conf),
    .finish = finish,
    .start = start,
    .loop_start = loop_start,
    .loop_end = loop_end,
    .always = true,
};
