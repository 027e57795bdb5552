/* What an HTTP/3 client sends on its streams, over a real QUIC connection on loopback.
 *
 * The first byte holds `enum option`. Steps follow: a byte of `enum action`, one for a length, and so many bytes. */
#include "config.h"
#include "lib/rig.h"

#if WEIR_HAVE_HTTP_V3
#include "event/quic/connection.h"
#include "os/random.h"

#include <gnutls/gnutls.h>
#include <ngtcp2/ngtcp2_crypto_gnutls.h>
#include <unistd.h>

enum option { SPEAKS_HQ = 1, NARROW_WINDOW = 2 };

enum action {
    STREAM_MASK = 7, /* 0 to 3 are request streams, and the rest one-way streams */
    ENDS = 8,
    RESETS = 16,
    STOPS_READING = 32,
    GOES_ON = 64,      /* weir has no turn before the next step */
    AS_DATAGRAM = 128, /* the bytes begin a datagram of their own instead */
};

enum { STREAMS_OF_A_KIND = 4, HANDSHAKE_PATIENCE_MS = 10000 };

static struct {
    int fd;
    struct addr local, remote;
    ngtcp2_conn *lib;
    gnutls_session_t session;
    gnutls_certificate_credentials_t credentials;
    struct str script;
    bool has_streams, is_over;
    uint64_t began;
} peer;

static void fill_randomly(uint8_t *out, size_t len, const ngtcp2_rand_ctx *unused)
{
    random_bytes(out, len);
}

static ngtcp2_cid random_id(void)
{
    ngtcp2_cid id = {NGTCP2_MIN_INITIAL_DCIDLEN};

    random_bytes(id.data, id.datalen);
    return id;
}

static int issue_id(ngtcp2_conn *lib, ngtcp2_cid *id, uint8_t *token, size_t len, void *unused)
{
    *id = random_id();
    random_bytes(token, NGTCP2_STATELESS_RESET_TOKENLEN);
    return 0;
}

/* Only the first stream's window reopens. */
static int on_data(ngtcp2_conn *lib, uint32_t flags, int64_t id, uint64_t offset, const uint8_t *bytes, size_t len,
                   void *unused, void *stream)
{
    return id ? 0 : ngtcp2_conn_extend_max_stream_offset(lib, id, len);
}

static ngtcp2_conn *library_of(ngtcp2_crypto_conn_ref *reference)
{
    return peer.lib;
}

static void start_tls(const char *protocol)
{
    static ngtcp2_crypto_conn_ref reference = {library_of};
    static const char priorities[] =
        "NORMAL:%DISABLE_TLS13_COMPAT_MODE:-VERS-ALL:+VERS-TLS1.3:-GROUP-ALL:+GROUP-X25519";
    gnutls_datum_t name = {(uint8_t *)protocol, (unsigned)strlen(protocol)};

    if (gnutls_certificate_allocate_credentials(&peer.credentials) || gnutls_init(&peer.session, GNUTLS_CLIENT) ||
        gnutls_priority_set_direct(peer.session, priorities, NULL) ||
        gnutls_credentials_set(peer.session, GNUTLS_CRD_CERTIFICATE, peer.credentials) ||
        gnutls_alpn_set_protocols(peer.session, &name, 1, 0) ||
        ngtcp2_crypto_gnutls_configure_client_session(peer.session))
        abort();
    gnutls_session_set_ptr(peer.session, &reference);
    ngtcp2_conn_set_tls_native_handle(peer.lib, peer.session);
}

static void start_quic(size_t window)
{
    static const ngtcp2_callbacks callbacks = {
        .client_initial = ngtcp2_crypto_client_initial_cb,
        .recv_crypto_data = ngtcp2_crypto_recv_crypto_data_cb,
        .recv_retry = ngtcp2_crypto_recv_retry_cb,
        .encrypt = ngtcp2_crypto_encrypt_cb,
        .decrypt = ngtcp2_crypto_decrypt_cb,
        .hp_mask = ngtcp2_crypto_hp_mask_cb,
        .update_key = ngtcp2_crypto_update_key_cb,
        .delete_crypto_aead_ctx = ngtcp2_crypto_delete_crypto_aead_ctx_cb,
        .delete_crypto_cipher_ctx = ngtcp2_crypto_delete_crypto_cipher_ctx_cb,
        .get_path_challenge_data = ngtcp2_crypto_get_path_challenge_data_cb,
        .recv_stream_data = on_data,
        .rand = fill_randomly,
        .get_new_connection_id = issue_id,
    };
    ngtcp2_settings settings;
    ngtcp2_transport_params parameters;
    ngtcp2_cid theirs = random_id(), ours = random_id();
    ngtcp2_path path = quic_path(&peer.local, &peer.remote);

    ngtcp2_settings_default(&settings);
    settings.initial_ts = quic_now();
    settings.ack_thresh = 1;
    settings.no_pmtud = true;
    ngtcp2_transport_params_default(&parameters);
    parameters.initial_max_streams_uni = STREAMS_OF_A_KIND;
    parameters.initial_max_stream_data_bidi_local = parameters.initial_max_stream_data_uni = window;
    parameters.initial_max_data = 1 << 20;
    if (ngtcp2_conn_client_new(&peer.lib, &theirs, &ours, &path, NGTCP2_PROTO_VER_V1, &callbacks, &settings,
                               &parameters, NULL, NULL))
        abort();
}

/* On a free port of loopback. */
static int open_socket(struct addr *bound)
{
    int fd = socket(AF_INET, SOCK_DGRAM | SOCK_NONBLOCK, 0);

    addr_from_bytes(bound, STR("\177\0\0\1"), 0);
    if (bind(fd, &bound->any, bound->len) != 0 || getsockname(fd, &bound->any, &bound->len) != 0)
        abort();
    return fd;
}

static void send_datagram(const uint8_t *bytes, ngtcp2_ssize len)
{
    if (len > 0)
        (void)sendto(peer.fd, bytes, (size_t)len, 0, &peer.remote.any, peer.remote.len);
}

/* What does not fit the congestion window is left out. */
static void send_packets(int64_t id, struct str bytes, bool ends)
{
    uint8_t packet[QUIC_MAX_PACKET];

    for (ngtcp2_ssize len = 1, taken; len > 0; id = taken >= 0 ? -1 : id) {
        len = ngtcp2_conn_write_stream(peer.lib, NULL, NULL, packet, sizeof packet, &taken,
                                       ends && id >= 0 ? NGTCP2_WRITE_STREAM_FLAG_FIN : 0, id,
                                       (const uint8_t *)bytes.ptr, id < 0 ? 0 : bytes.len, quic_now());
        send_datagram(packet, len);
    }
}

static void hang_up(void)
{
    uint8_t packet[QUIC_MAX_PACKET];
    ngtcp2_ccerr error;

    ngtcp2_ccerr_default(&error);
    send_datagram(packet,
                  ngtcp2_conn_write_connection_close(peer.lib, NULL, NULL, packet, sizeof packet, &error, quic_now()));
    peer.is_over = true;
}

static bool receive_packets(void)
{
    uint8_t packet[QUIC_MAX_PACKET];
    ngtcp2_path path = quic_path(&peer.local, &peer.remote);
    bool has_any = false;

    for (ssize_t len; !peer.is_over && (len = recv(peer.fd, packet, sizeof packet, 0)) > 0; has_any = true)
        if (ngtcp2_conn_read_pkt(peer.lib, &path, NULL, packet, (size_t)len, quic_now()) != 0)
            hang_up();
    return has_any;
}

/* Returns whether the next step follows at once. */
static bool take_step(void)
{
    unsigned action = (uint8_t)peer.script.ptr[0], stream = action & STREAM_MASK;
    struct str bytes = str_take(str_drop(peer.script, 2), (uint8_t)peer.script.ptr[1]);
    int64_t id = stream % STREAMS_OF_A_KIND * 4 + stream / STREAMS_OF_A_KIND * 2;

    peer.script = str_drop(peer.script, 2 + bytes.len);
    if (action & AS_DATAGRAM) {
        uint8_t datagram[NGTCP2_MAX_UDP_PAYLOAD_SIZE] = {0};

        memcpy(datagram, bytes.ptr, bytes.len);
        send_datagram(datagram, (ngtcp2_ssize)(action & ENDS ? bytes.len : sizeof datagram));
        return action & GOES_ON;
    }
    if (bytes.len || action & ENDS)
        send_packets(id, bytes, action & ENDS);
    if (action & RESETS)
        ngtcp2_conn_shutdown_stream_write(peer.lib, 0, id, 0);
    if (action & STOPS_READING) /* for a one-way stream, weir's of the same number */
        ngtcp2_conn_shutdown_stream_read(peer.lib, 0, stream < STREAMS_OF_A_KIND ? id : id + 1, 0);
    return action & GOES_ON;
}

static void open_streams(void)
{
    int64_t id;

    for (int i = 0; i < STREAMS_OF_A_KIND; i++)
        if (ngtcp2_conn_open_bidi_stream(peer.lib, &id, NULL) || ngtcp2_conn_open_uni_stream(peer.lib, &id, NULL))
            abort();
    peer.has_streams = true;
}

static enum rig_move play(void)
{
    bool moved = receive_packets() || peer.script.len >= 2;

    if (peer.is_over)
        return RIG_GONE;
    if (!ngtcp2_conn_get_handshake_completed(peer.lib)) {
        assert(clock_now() - peer.began < HANDSHAKE_PATIENCE_MS);
        moved = true;
    } else if (!peer.has_streams) {
        open_streams();
    } else {
        while (peer.script.len >= 2 && take_step())
            continue;
    }
    send_packets(-1, STR_NULL, false);
    return moved ? RIG_MOVED : RIG_QUIET;
}

static void start_weir(void)
{
    struct pool *pool = pool_create();

    close(open_socket(&peer.remote));
    rig_start(pool_printf(pool,
                          "http { log_format all '$request $host $cookie_a $request_body'; access_log /dev/null all;"
                          "  client_max_body_size 2k; client_body_buffer_size 1k; large_client_header_buffers 2 1k;"
                          "  server { listen 127.0.0.1:%u quic; root .; http3_hq on; keepalive_requests 3;"
                          "    ssl_certificate certificate; ssl_certificate_key certificate; add_trailer T v;"
                          "    location / { try_files /file =404; }"
                          "    location /p { proxy_pass http://unix:back; }"
                          "    location /u { proxy_pass http://unix:back; proxy_request_buffering off;"
                          "      proxy_http_version 1.1; } } }",
                          addr_port(&peer.remote))
                  .ptr);
    pool_destroy(pool);
}
#endif

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
#if WEIR_HAVE_HTTP_V3
    static const struct rig_client player = {play, hang_up};

    if (!size)
        return 0;
    if (!peer.remote.len)
        start_weir();
    peer.fd = open_socket(&peer.local);
    peer.script = str_of((const char *)data + 1, size - 1);
    peer.has_streams = peer.is_over = false;
    clock_update();
    peer.began = clock_now();
    start_quic(data[0] & NARROW_WINDOW ? 8 : 1 << 16);
    start_tls(data[0] & SPEAKS_HQ ? "hq-interop" : "h3");
    rig_converse(&player, STR("HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\nok"), 0);
    ngtcp2_conn_del(peer.lib);
    gnutls_deinit(peer.session);
    gnutls_certificate_free_credentials(peer.credentials);
    close(peer.fd);
#endif
    return 0;
}
