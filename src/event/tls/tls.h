/* TLS as the rest of weir sees it. Guard calls with `WEIR_HAVE_SSL &&`, since the module can be dropped. */
#pragma once

#include "config.h"
#include "core/hash.h"
#include "event/listen.h"

/* Returns the protocols that a server offers, in ALPN's wire format and by preference; empty to take no part. */
typedef struct str tls_alpn_offer(const struct scope *server, const struct binding *binding);

/* Starts the server's side on a connection of `client`, in cycle_current, and sets client->secure. The handler gets
 * on_ready, or on_end after the failure has been logged. Early data comes by on_data after on_ready. */
void tls_accept(struct conn *conn, struct client *client, const struct binding *binding, tls_alpn_offer *offer);

/* These work for TLS and QUIC clients alike. The strings are absent when there is nothing to say. */
struct str tls_client_alpn(const struct client *client);
struct str tls_client_server_name(const struct client *client);
/* The server that a secure client's name selects, or else the default one. */
const struct scope *tls_client_server(const struct client *client, const struct binding *binding);
/* Whether what arrives now is early data, which an attacker may have replayed. */
bool tls_client_is_early(const struct client *client);

enum tls_admission {
    TLS_ADMITTED,
    TLS_BAD_CERTIFICATE,
    TLS_NO_CERTIFICATE,
    TLS_MISDIRECTED, /* the handshake was made under other verification settings than this server's */
};

/* Whether ctx->server may serve a secure client. It logs a refusal. */
enum tls_admission tls_admit(struct context *ctx);
/* After a reload: whether the verification settings that admitted a secure client still stand. */
bool tls_still_admits(struct client *client, const struct binding *binding);

/* How to shake hands with one backend: the `proxy_ssl_*` settings with their variables evaluated. */
struct tls_plan;

/* At load time: the scope connects with TLS under this prefix (0 proxy, 1 grpc, 2 uwsgi), so its settings must
 * be loaded and checked. Call it from finish_scope or a setter. */
void tls_plan_needed(struct conf *cf, unsigned variant);

/* A plan in the context's pool, or NULL after logging. `name` is the default of `*_ssl_name`, and
 * `forced_name`, unless absent, overrides it and is always sent. `alpn` is in wire format. */
const struct tls_plan *tls_plan_make(struct context *ctx, unsigned variant, struct str name, struct str forced_name,
                                     struct str alpn);
/* Equal for two plans only if a connection made under one may serve the other, across reloads too. */
struct fingerprint tls_plan_identity(const struct tls_plan *plan);

/* Starts the client's side, resuming a session with `peer` if there is one. The connection does not refer to the
 * plan or its cycle afterwards. A failure, a rejected certificate included, is on_end with EPROTO.
 * conn_failure() also explains any other end before on_ready. */
void tls_connect(struct conn *conn, const struct tls_plan *plan, const struct addr *peer);
struct str tls_conn_alpn(const struct conn *conn);
/* After a handshake in either role: whether its version and cipher are off HTTP/2's block list. */
bool tls_conn_suits_http2(const struct conn *conn);

/* The certificates that a cycle has loaded, each once. Those named by variables are not among them. */
struct tls_expiry {
    struct str path, subject;
    time_t not_after;
};

typedef ARRAY(struct tls_expiry) tls_expiry_array;
const tls_expiry_array *tls_expiries(const struct cycle *cycle);

/* Handshakes with clients, over all loops. Any thread may call. */
struct tls_totals {
    uint64_t handshakes; /* completed, the resumed ones included */
    uint64_t resumed, failed;
};

struct tls_totals tls_totals(void);
