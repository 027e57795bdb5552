/* Finds a datagram's connection, loop or worker, and answers those that have none without keeping any state. */
#include "core/budget.h"
#include "event/process.h"
#include "event/quic/connection.h"
#include "event/quic/mailbox.h"
#include "event/tls/library.h"
#include "os/random.h"

enum {
    LONG_HEADER = 0x80,
    ANSWERS_PER_SECOND = 1000,
    SHORTEST_PACKET = 1 + QUIC_ID_SIZE + 4 + NGTCP2_HP_SAMPLELEN,
    LONGEST_RESET = 64,
};

/* How far a datagram has come. It never goes back, so it cannot go round. */
enum journey { FROM_SOCKET, FROM_WORKER, FROM_LOOP };

/* One datagram that has no connection. */
struct stranger {
    struct quic_endpoint *endpoint;
    const struct datagram *datagram;
    const uint8_t *packet;
    size_t len;
};

/* For answers that any bytes can provoke. */
static bool may_answer(void)
{
    static _Thread_local struct budget answers;
    if (!answers.burst)
        answers = budget_make(ANSWERS_PER_SECOND, ANSWERS_PER_SECOND);
    return budget_spend(&answers);
}

static void send_answer(const struct stranger *stranger, const uint8_t *packet, ngtcp2_ssize len)
{
    if (len > 0)
        quic_endpoint_send(stranger->endpoint, &stranger->datagram->remote, &stranger->datagram->local,
                           tls_bytes(packet, (size_t)len));
}

static void negotiate_version(const struct stranger *stranger, const ngtcp2_version_cid *header)
{
    if (stranger->len < NGTCP2_MAX_UDP_PAYLOAD_SIZE || !may_answer())
        return;
    uint8_t packet[QUIC_MAX_PACKET];
    send_answer(stranger, packet,
                ngtcp2_pkt_write_version_negotiation(packet, sizeof(packet), (uint8_t)random_fast(), header->scid,
                                                     header->scidlen, header->dcid, header->dcidlen, quic_versions,
                                                     COUNT_OF(quic_versions)));
}

/* It is shorter than what it answers, so two servers cannot keep each other busy. */
static void send_reset(const struct stranger *stranger, const struct quic_conf *conf, struct str id_bytes)
{
    ngtcp2_cid id;
    struct quic_seal seal;
    ngtcp2_cid_init(&id, (const uint8_t *)id_bytes.ptr, id_bytes.len);
    if (stranger->len < SHORTEST_PACKET || !quic_seal_of_id(&seal, conf, &id) || !may_answer())
        return;
    uint8_t token[NGTCP2_STATELESS_RESET_TOKENLEN], noise[LONGEST_RESET], packet[LONGEST_RESET];
    size_t len = MIN(stranger->len - 1, LONGEST_RESET);
    quic_reset_token(&seal, &id, token);
    random_bytes(noise, sizeof(noise));
    send_answer(stranger, packet, ngtcp2_pkt_write_stateless_reset(packet, len, token, noise, len - sizeof(token)));
}

static void refuse(const struct stranger *stranger, const ngtcp2_pkt_hd *initial, uint64_t code)
{
    uint8_t packet[QUIC_MAX_PACKET];
    if (may_answer())
        send_answer(stranger, packet,
                    ngtcp2_crypto_write_connection_close(packet, sizeof(packet), initial->version, &initial->scid,
                                                         &initial->dcid, code, NULL, 0));
}

static void send_retry(const struct stranger *stranger, const struct quic_conf *conf, const ngtcp2_pkt_hd *initial)
{
    struct quic_seal seal = quic_seal_current(conf);
    ngtcp2_cid id = quic_id_make(&seal);
    struct quic_token token = quic_retry_token(&seal, &stranger->datagram->remote, initial, &id);
    uint8_t packet[QUIC_MAX_PACKET];
    if (token.len)
        send_answer(stranger, packet,
                    ngtcp2_crypto_write_retry(packet, sizeof(packet), initial->version, &initial->scid, &id,
                                              &initial->dcid, token.bytes, token.len));
}

static bool has_too_many_handshakes(const struct quic_conf *conf)
{
    int64_t share = (events_conf(cycle_current->root)->connections + 1) / 2;
    return (int64_t)quic_unproven_count() >= MIN(conf->max_handshakes, share);
}

static void admit(const struct stranger *stranger, const struct binding *binding, const ngtcp2_pkt_hd *initial)
{
    const struct quic_conf *conf = quic_conf(binding->default_server);
    const struct datagram *datagram = stranger->datagram;
    struct quic_arrival arrival = {stranger->endpoint, binding, datagram, initial, .first_id = initial->dcid};
    arrival.proof = quic_token_check(conf, &datagram->remote, initial, &arrival.first_id);
    if (arrival.proof == PROOF_FORGED) {
        refuse(stranger, initial, NGTCP2_INVALID_TOKEN);
        return;
    }
    if (arrival.proof != PROOF_BY_RETRY && initial->dcid.datalen < NGTCP2_MIN_INITIAL_DCIDLEN)
        return;
    bool needs_retry = arrival.proof != PROOF_BY_RETRY &&
                       (has_too_many_handshakes(conf) || (conf->retry && arrival.proof == PROOF_NONE));
    if (needs_retry || !quic_conn_accept(&arrival, tls_bytes(stranger->packet, stranger->len)))
        send_retry(stranger, conf, initial);
}

static void greet(struct stranger *stranger, struct str id, enum journey journey)
{
    const struct datagram *datagram = stranger->datagram;
    struct quic_endpoint *reader = stranger->endpoint;
    if (!reader || !reader->is_listening)
        stranger->endpoint = quic_endpoint_for(&datagram->local);
    if (!stranger->endpoint)
        return;
    const struct binding *binding = listener_binding(stranger->endpoint->listener, &datagram->local);
    ngtcp2_pkt_hd initial;
    if (!(stranger->packet[0] & LONG_HEADER)) {
        if (binding)
            send_reset(stranger, quic_conf(binding->default_server), id);
    } else if (ngtcp2_accept(&initial, stranger->packet, stranger->len) != 0) {
        return;
    } else if (binding && stranger->endpoint->is_listening) {
        admit(stranger, binding, &initial);
    } else {
        struct datagram one = {datagram->remote, datagram->local, tls_bytes(stranger->packet, stranger->len)};
        if (journey != FROM_SOCKET || !quic_pass_to_successor(reader->fd, &one))
            refuse(stranger, &initial, NGTCP2_CONNECTION_REFUSED);
    }
}

/* Passes on the datagram from `rest` onwards, if the ID names another loop or a living worker. */
static bool pass_on(const struct datagram *datagram, struct str rest, struct str id, enum journey journey)
{
    if (id.len != QUIC_ID_SIZE || journey == FROM_LOOP)
        return false;
    struct datagram remainder = {datagram->remote, datagram->local, rest, datagram->segment};
    if (quic_id_worker(id) != quic_mailbox_id())
        return journey == FROM_SOCKET && quic_pass_to_worker(quic_id_worker(id), &remainder);
    unsigned loop = quic_id_loop(id);
    if (loop == (unsigned)thread_loop_index || loop >= cycle_current->loop_count)
        return false;
    quic_pass_to_loop(loop, &remainder);
    return true;
}

static void dispatch(struct quic_endpoint *endpoint, const struct datagram *datagram, enum journey journey)
{
    size_t step = datagram->segment ? datagram->segment : datagram->bytes.len;
    if (!addr_port(&datagram->remote))
        return;
    for (struct str rest = datagram->bytes; rest.len; rest = str_drop(rest, step)) {
        struct stranger stranger = {endpoint, datagram, (const uint8_t *)rest.ptr, MIN(rest.len, step)};
        ngtcp2_version_cid header;
        int result = ngtcp2_pkt_decode_version_cid(&header, stranger.packet, stranger.len, QUIC_ID_SIZE);
        if (result == NGTCP2_ERR_VERSION_NEGOTIATION && endpoint)
            negotiate_version(&stranger, &header);
        if (result != 0)
            continue;
        struct str id = tls_bytes(header.dcid, header.dcidlen);
        struct quic_conn *conn = quic_conn_find(id);
        if (conn)
            quic_conn_receive(conn, datagram, str_take(rest, step));
        else if (pass_on(datagram, rest, id, journey))
            return;
        else if (rest.ptr == datagram->bytes.ptr || stranger.packet[0] & LONG_HEADER)
            greet(&stranger, id, journey);
    }
}

void quic_dispatch(void *endpoint, const struct datagram *datagram)
{
    dispatch(endpoint, datagram, FROM_SOCKET);
}

void quic_dispatch_passed(const struct datagram *datagram, bool is_from_other_worker)
{
    dispatch(NULL, datagram, is_from_other_worker ? FROM_WORKER : FROM_LOOP);
}
