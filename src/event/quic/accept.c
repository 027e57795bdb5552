/* Sets up a new connection: its transport parameters, and ngtcp2's callbacks for IDs and paths. */
#include "event/quic/connection.h"
#include "event/quic/handshake.h"
#include "os/random.h"

#define MOST_CONNECTION_IDS 8
#define LONGEST_TIMEOUT_MS ((uint64_t)365 * 24 * 3600 * 1000)

const uint32_t quic_versions[2] = {NGTCP2_PROTO_VER_V1, NGTCP2_PROTO_VER_V2};

static _Thread_local size_t unproven;

size_t quic_unproven_count(void)
{
    return unproven;
}

void quic_conn_note_proven(struct quic_conn *conn)
{
    unproven -= conn->is_unproven;
    conn->is_unproven = false;
}

static void fill_randomly(uint8_t *out, size_t len, const ngtcp2_rand_ctx *unused)
{
    random_bytes(out, len);
}

static int issue_id(ngtcp2_conn *lib, ngtcp2_cid *id, uint8_t *token, size_t len, void *data)
{
    struct quic_conn *conn = data;
    *id = quic_id_make(&conn->seal);
    quic_reset_token(&conn->seal, id, token);
    quic_id_add(conn, id);
    return 0;
}

static int retire_id(ngtcp2_conn *lib, const ngtcp2_cid *id, void *conn)
{
    quic_id_remove(conn, id);
    return 0;
}

/* An address counts only once the client has shown that it is there, so a forged one never reaches an access rule. */
static int on_path_checked(ngtcp2_conn *lib, uint32_t flags, const ngtcp2_path *path, const ngtcp2_path *old_path,
                           ngtcp2_path_validation_result result, void *data)
{
    struct quic_conn *conn = data;
    if (result != NGTCP2_PATH_VALIDATION_RESULT_SUCCESS || !conn->client ||
        !ngtcp2_path_eq(path, ngtcp2_conn_get_path(lib)))
        return 0;
    conn->client->remote = quic_address(&path->remote);
    client_log(conn->client, LEVEL_INFO, 0, QUIC_ACTION, "quic client has moved to a new address");
    return 0;
}

PRINTF(2, 3) static void log_debug(void *data, const char *format, ...)
{
    struct quic_conn *conn = data;
    char buffer[1024];
    struct text line = TEXT_ON(buffer, NULL);
    va_list args;
    va_start(args, format);
    text_vprintf(&line, format, args);
    va_end(args);
    if (conn->client)
        client_log(conn->client, LEVEL_DEBUG, 0, NULL, "quic %s", text_str(&line).ptr);
}

static ngtcp2_callbacks make_callbacks(void)
{
    ngtcp2_callbacks callbacks = {
        .recv_client_initial = ngtcp2_crypto_recv_client_initial_cb,
        .recv_crypto_data = quic_handshake_receive,
        .handshake_completed = quic_handshake_completed,
        .encrypt = ngtcp2_crypto_encrypt_cb,
        .decrypt = ngtcp2_crypto_decrypt_cb,
        .hp_mask = ngtcp2_crypto_hp_mask_cb,
        .update_key = ngtcp2_crypto_update_key_cb,
        .delete_crypto_aead_ctx = ngtcp2_crypto_delete_crypto_aead_ctx_cb,
        .delete_crypto_cipher_ctx = ngtcp2_crypto_delete_crypto_cipher_ctx_cb,
        .get_path_challenge_data = ngtcp2_crypto_get_path_challenge_data_cb,
        .version_negotiation = ngtcp2_crypto_version_negotiation_cb,
        .rand = fill_randomly,
        .get_new_connection_id = issue_id,
        .remove_connection_id = retire_id,
        .path_validation = on_path_checked,
    };
    quic_stream_callbacks(&callbacks);
    return callbacks;
}

static ngtcp2_duration duration_of(uint64_t ms)
{
    return MIN(ms, LONGEST_TIMEOUT_MS) * NGTCP2_MILLISECONDS;
}

static ngtcp2_settings make_settings(const struct quic_arrival *arrival, const struct quic_limits *limits)
{
    const struct scope *server = arrival->binding->default_server;
    const struct quic_conf *conf = quic_conf(server);
    ngtcp2_settings settings;
    ngtcp2_settings_default(&settings);
    settings.initial_ts = quic_now();
    settings.initial_rtt = duration_of(conf->initial_rtt);
    settings.cc_algo = conf->congestion;
    settings.max_tx_udp_payload_size = QUIC_MAX_PACKET;
    settings.max_stream_window = limits->widest_stream_window;
    settings.max_window = limits->widest_connection_window;
    settings.handshake_timeout = duration_of(limits->handshake_timeout);
    settings.available_versions = quic_versions;
    settings.available_versionslen = COUNT_OF(quic_versions);
    settings.qlog_write = conf->qlog_directory.len ? quic_qlog_write : NULL;
    settings.log_printf = log_wants(&(struct log){.scope = server}, LEVEL_DEBUG) ? log_debug : NULL;
    if (arrival->proof != PROOF_NONE) {
        settings.token = arrival->initial->token;
        settings.tokenlen = arrival->initial->tokenlen;
        settings.token_type = arrival->proof == PROOF_BY_RETRY ? NGTCP2_TOKEN_TYPE_RETRY : NGTCP2_TOKEN_TYPE_NEW_TOKEN;
    }
    return settings;
}

static ngtcp2_transport_params make_parameters(const struct quic_arrival *arrival, const struct quic_limits *limits)
{
    const struct quic_conf *conf = quic_conf(arrival->binding->default_server);
    ngtcp2_transport_params parameters;
    ngtcp2_transport_params_default(&parameters);
    parameters.initial_max_streams_bidi = limits->streams;
    parameters.initial_max_streams_uni = limits->one_way_streams;
    parameters.initial_max_stream_data_bidi_remote = limits->stream_window;
    parameters.initial_max_stream_data_uni = limits->stream_window;
    parameters.initial_max_data = limits->connection_window;
    parameters.max_idle_timeout = duration_of(conf->idle_timeout ? conf->idle_timeout : limits->idle_timeout);
    parameters.active_connection_id_limit = (uint64_t)MIN(conf->connection_ids, MOST_CONNECTION_IDS);
    parameters.original_dcid = arrival->first_id;
    parameters.original_dcid_present = true;
    parameters.retry_scid = arrival->initial->dcid;
    parameters.retry_scid_present = arrival->proof == PROOF_BY_RETRY;
    parameters.stateless_reset_token_present = true;
    return parameters;
}

static bool start_library(struct quic_conn *conn, const struct quic_arrival *arrival, const ngtcp2_path *path)
{
    const struct scope *server = arrival->binding->default_server;
    struct quic_limits limits = conn->protocol->limits(server);
    ngtcp2_callbacks callbacks = make_callbacks();
    ngtcp2_settings settings = make_settings(arrival, &limits);
    ngtcp2_transport_params parameters = make_parameters(arrival, &limits);
    ngtcp2_cid id = quic_id_make(&conn->seal);
    quic_reset_token(&conn->seal, &id, parameters.stateless_reset_token);
    quic_id_add(conn, &id);
    quic_id_add(conn, &arrival->initial->dcid);
    if (settings.qlog_write)
        conn->qlog = quic_qlog_create(quic_conf(server)->qlog_directory, &id);
    return ngtcp2_conn_server_new(&conn->lib, &arrival->initial->scid, &id, path, arrival->initial->version, &callbacks,
                                  &settings, &parameters, NULL, conn) == 0;
}

bool quic_conn_accept(const struct quic_arrival *arrival, struct str packet)
{
    const struct quic_conf *conf = quic_conf(arrival->binding->default_server);
    ngtcp2_path path = quic_path(&arrival->datagram->local, &arrival->datagram->remote);
    struct quic_conn *conn = quic_conn_create(arrival->endpoint);
    conn->seal = quic_seal_current(conf);
    conn->uses_gso = conf->gso;
    conn->is_unproven = arrival->proof != PROOF_BY_RETRY;
    unproven += conn->is_unproven;
    conn->has_token = arrival->proof != PROOF_NONE;
    conn->meter = WEIR_HAVE_CONNECTION_RATE ? rate_meter_create(arrival->binding->default_server, &conn->turn) : NULL;
    conn->handshake = quic_handshake_create(conn, arrival->binding);

    int result = NGTCP2_ERR_DROP_CONN;
    if (start_library(conn, arrival, &path))
        result = ngtcp2_conn_read_pkt(conn->lib, &path, NULL, (const uint8_t *)packet.ptr, packet.len, quic_now());
    if (!conn->client && (result == NGTCP2_ERR_DROP_CONN || result == NGTCP2_ERR_RETRY)) {
        quic_conn_destroy(conn);
        return result != NGTCP2_ERR_RETRY;
    }
    if (result == 0)
        quic_conn_attach(conn);
    quic_conn_after_read(conn, result);
    return true;
}
