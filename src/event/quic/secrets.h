/* Connection IDs, address tokens and stateless reset tokens, and the secrets behind them.
 *
 * A connection ID is 3 bits that number its secret, 21 that name its worker, a masked byte that names its loop, and
 * 16 bytes that are random, or with `quic_server_id` are that ID and random bytes under AES-128. */
#pragma once

#include "core/table.h"
#include "event/quic/settings.h"

#include <ngtcp2/ngtcp2_crypto.h>

#define QUIC_ID_SIZE 20
#define QUIC_WORKER_IDS ((uint32_t)1 << 21)

conf_setter quic_set_host_key, quic_set_secret_file;
/* A random secret that outlives reloads. */
struct quic_secret *quic_own_secret(struct cycle *cycle);

/* The rest is for a loop, with settings of cycle_current. */

/* All that it takes to make IDs and tokens; it refers to no cycle. */
struct quic_seal {
    struct quic_secret secret;
    bool has_server_id;
    uint8_t server_id[QUIC_SERVER_ID_SIZE]; /* or else one made of the host's name, which no ID carries */
};

struct quic_seal quic_seal_current(const struct quic_conf *conf);

/* An ID that leads to this loop. */
ngtcp2_cid quic_id_make(const struct quic_seal *seal);
/* Of an ID of QUIC_ID_SIZE bytes. The loop means something only in that worker. */
uint32_t quic_id_worker(struct str id);
unsigned quic_id_loop(struct str id);

void quic_reset_token(const struct quic_seal *seal, const ngtcp2_cid *id,
                      uint8_t token[NGTCP2_STATELESS_RESET_TOKENLEN]);
/* The seal that an ID was made under. Returns false if its secret is not among the settings'. */
bool quic_seal_of_id(struct quic_seal *seal, const struct quic_conf *conf, const ngtcp2_cid *id);

struct quic_token {
    uint8_t bytes[NGTCP2_CRYPTO_MAX_RETRY_TOKENLEN];
    size_t len; /* 0 on failure */
};

/* For a Retry that answers `initial` and tells the client to use `id`. */
struct quic_token quic_retry_token(const struct quic_seal *seal, const struct addr *remote,
                                   const ngtcp2_pkt_hd *initial, const ngtcp2_cid *id);
/* For the client's next connection. */
struct quic_token quic_address_token(const struct quic_seal *seal, const struct addr *remote);

enum quic_proof { PROOF_NONE, PROOF_BY_TOKEN, PROOF_BY_RETRY, PROOF_FORGED };

/* What an Initial packet's token proves. After a Retry, `*first_id` is the ID that the client began with. */
enum quic_proof quic_token_check(const struct quic_conf *conf, const struct addr *remote, const ngtcp2_pkt_hd *initial,
                                 ngtcp2_cid *first_id);
