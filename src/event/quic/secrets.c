/* Reads the secrets, and makes and checks connection IDs and tokens with them. */
#include "event/quic/secrets.h"

#include "core/escape.h"
#include "core/hash.h"
#include "core/state.h"
#include "event/quic/mailbox.h"
#include "event/tls/library.h"
#include "os/clock.h"
#include "os/random.h"

#include <openssl/sha.h>

enum { MATERIAL_SIZE = 68, MOST_SECRETS = 8, NUMBER_SHIFT = 5, LOOP_AT = 3, BLOCK_AT = 4, BLOCK_SIZE = 16 };

#define RETRY_TOKEN_LIFE (10 * NGTCP2_SECONDS)
#define ADDRESS_TOKEN_LIFE (3600 * NGTCP2_SECONDS)

static struct quic_secret derive(struct str material, uint8_t number)
{
    struct quic_secret secret = {.number = number};
    uint8_t digest[SHA512_DIGEST_LENGTH];
    SHA512((const uint8_t *)material.ptr, material.len, digest);
    memcpy(secret.id_key, digest, sizeof(secret.id_key));
    memcpy(secret.token_key, digest + sizeof(secret.id_key), sizeof(secret.token_key));
    return secret;
}

/* Empties the inherited list. Returns STR_NULL after conf_error(). */
static struct str read_secrets(struct conf *cf, quic_secret_array *secrets)
{
    *secrets = (quic_secret_array){0};
    if (conf_given(cf->scope, "quic_host_key") && conf_given(cf->scope, "quic_secret_file")) {
        conf_error(cf, "\"quic_host_key\" and \"quic_secret_file\" cannot be used together");
        return STR_NULL;
    }
    return conf_read_file(cf, conf_file_path(cf, cf->args[0]));
}

bool quic_set_host_key(struct conf *cf, void *field)
{
    quic_secret_array *secrets = field;
    struct str key = read_secrets(cf, secrets);
    if (!key.len)
        return key.ptr && conf_error(cf, "\"%s\" is empty", cf->args[0].ptr);
    *ARRAY_PUSH(cf->pool, secrets) = derive(key, 0);
    return true;
}

bool quic_set_secret_file(struct conf *cf, void *field)
{
    quic_secret_array *secrets = field;
    struct str text = read_secrets(cf, secrets);
    if (!text.ptr)
        return false;
    for (unsigned number = 1; text.len && secrets->count < MOST_SECRETS; number++) {
        struct str line = str_cut(&text, '\n');
        line = str_trim(str_cut(&line, '\r'));
        if (!line.len || line.ptr[0] == '#')
            continue;
        struct str material = hex_decode(cf->pool, line);
        if (material.len != MATERIAL_SIZE)
            return conf_error(cf, "line %u of \"%s\" is not %d hexadecimal digits", number, cf->args[0].ptr,
                              2 * MATERIAL_SIZE);
        *ARRAY_PUSH(cf->pool, secrets) = derive(material, (uint8_t)material.ptr[0] >> NUMBER_SHIFT);
    }
    return secrets->count || conf_error(cf, "\"%s\" holds no secret", cf->args[0].ptr);
}

static void init_own_secret(void *state)
{
    struct quic_secret *secret = state;
    random_bytes(secret, sizeof(*secret));
    secret->number = 0;
}

struct quic_secret *quic_own_secret(struct cycle *cycle)
{
    static const struct state_kind kind = {"quic secret", sizeof(struct quic_secret), init_own_secret};
    return state_adopt(cycle, &kind, STR("own"));
}

static quic_secret_array secrets_of(const struct quic_conf *conf)
{
    return conf->secrets.count ? conf->secrets : (quic_secret_array){quic_loaded(cycle_current)->own_secret, 1, 1};
}

struct quic_seal quic_seal_current(const struct quic_conf *conf)
{
    struct quic_seal seal = {.secret = secrets_of(conf).items[0], .has_server_id = conf->server_id.len != 0};
    uint64_t host = hash_stable(cycle_current->hostname, 0);
    memcpy(seal.server_id, seal.has_server_id ? conf->server_id.ptr : (const char *)&host, sizeof(seal.server_id));
    return seal;
}

bool quic_seal_of_id(struct quic_seal *seal, const struct quic_conf *conf, const ngtcp2_cid *id)
{
    quic_secret_array secrets = secrets_of(conf);
    *seal = quic_seal_current(conf);
    ARRAY_FOR(secret, &secrets) {
        if (secret->number == id->data[0] >> NUMBER_SHIFT) {
            seal->secret = *secret;
            return true;
        }
    }
    return false;
}

static void encrypt_block(const struct quic_secret *secret, uint8_t block[BLOCK_SIZE])
{
    EVP_CIPHER_CTX *cipher = EVP_CIPHER_CTX_new();
    int len = 0;
    if (!cipher || !EVP_EncryptInit_ex(cipher, EVP_aes_128_ecb(), NULL, secret->id_key, NULL) ||
        !EVP_EncryptUpdate(cipher, block, &len, block, BLOCK_SIZE))
        random_bytes(block, BLOCK_SIZE);
    EVP_CIPHER_CTX_free(cipher);
}

/* It keeps an observer from telling which IDs share a loop. */
static uint8_t loop_mask(const uint8_t *id)
{
    return (uint8_t)hash_str(tls_bytes(id + BLOCK_AT, BLOCK_SIZE));
}

ngtcp2_cid quic_id_make(const struct quic_seal *seal)
{
    uint32_t worker = quic_mailbox_id();
    ngtcp2_cid id = {QUIC_ID_SIZE, {seal->secret.number << NUMBER_SHIFT | worker >> 16, worker >> 8, worker}};
    random_bytes(id.data + BLOCK_AT, BLOCK_SIZE);
    if (seal->has_server_id) {
        memcpy(id.data + BLOCK_AT, seal->server_id, sizeof(seal->server_id));
        encrypt_block(&seal->secret, id.data + BLOCK_AT);
    }
    id.data[LOOP_AT] = (uint8_t)thread_loop_index ^ loop_mask(id.data);
    return id;
}

uint32_t quic_id_worker(struct str id)
{
    const uint8_t *bytes = (const uint8_t *)id.ptr;
    return (uint32_t)(bytes[0] << 16 | bytes[1] << 8 | bytes[2]) % QUIC_WORKER_IDS;
}

unsigned quic_id_loop(struct str id)
{
    const uint8_t *bytes = (const uint8_t *)id.ptr;
    return bytes[LOOP_AT] ^ loop_mask(bytes);
}

/* The server's ID goes into it, or one machine would give away the tokens of another that shares its secret. */
void quic_reset_token(const struct quic_seal *seal, const ngtcp2_cid *id,
                      uint8_t token[NGTCP2_STATELESS_RESET_TOKENLEN])
{
    uint8_t key[sizeof(seal->secret.token_key) + sizeof(seal->server_id)];
    memcpy(mempcpy(key, seal->secret.token_key, sizeof(seal->secret.token_key)), seal->server_id,
           sizeof(seal->server_id));
    if (ngtcp2_crypto_generate_stateless_reset_token(token, key, sizeof(key), id) != 0)
        random_bytes(token, NGTCP2_STATELESS_RESET_TOKENLEN);
}

/* By the wall clock, which other machines share. */
static ngtcp2_tstamp token_time(void)
{
    return clock_wall_ms() * NGTCP2_MILLISECONDS;
}

struct quic_token quic_retry_token(const struct quic_seal *seal, const struct addr *remote,
                                   const ngtcp2_pkt_hd *initial, const ngtcp2_cid *id)
{
    struct quic_token token;
    ngtcp2_ssize len = ngtcp2_crypto_generate_retry_token(token.bytes, seal->secret.token_key,
                                                          sizeof(seal->secret.token_key), initial->version,
                                                          &remote->any, remote->len, id, &initial->dcid, token_time());
    token.len = (size_t)MAX(len, 0);
    return token;
}

struct quic_token quic_address_token(const struct quic_seal *seal, const struct addr *remote)
{
    struct quic_token token;
    ngtcp2_ssize len = ngtcp2_crypto_generate_regular_token(
        token.bytes, seal->secret.token_key, sizeof(seal->secret.token_key), &remote->any, remote->len, token_time());
    token.len = (size_t)MAX(len, 0);
    return token;
}

enum quic_proof quic_token_check(const struct quic_conf *conf, const struct addr *remote, const ngtcp2_pkt_hd *initial,
                                 ngtcp2_cid *first_id)
{
    if (!initial->tokenlen)
        return PROOF_NONE;
    bool is_from_retry =
        initial->token[0] == NGTCP2_CRYPTO_TOKEN_MAGIC_RETRY && initial->tokenlen == NGTCP2_CRYPTO_MAX_RETRY_TOKENLEN;
    quic_secret_array secrets = secrets_of(conf);
    ARRAY_FOR(secret, &secrets) {
        if (is_from_retry &&
            ngtcp2_crypto_verify_retry_token(first_id, initial->token, initial->tokenlen, secret->token_key,
                                             sizeof(secret->token_key), initial->version, &remote->any, remote->len,
                                             &initial->dcid, RETRY_TOKEN_LIFE, token_time()) == 0)
            return PROOF_BY_RETRY;
        if (!is_from_retry && ngtcp2_crypto_verify_regular_token(initial->token, initial->tokenlen, secret->token_key,
                                                                 sizeof(secret->token_key), &remote->any, remote->len,
                                                                 ADDRESS_TOKEN_LIFE, token_time()) == 0)
            return PROOF_BY_TOKEN;
    }
    return is_from_retry ? PROOF_FORGED : PROOF_NONE;
}
