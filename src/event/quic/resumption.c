/* Derives a handshake's ticket key from the server's, or finds it in the session cache. */
#include "event/quic/resumption.h"

#include "event/tls/cache.h"
#include "event/tls/server.h"
#include "event/tls/tickets.h"
#include "os/random.h"

static struct tls_digest bound_to_context(const struct quic_resumption *resumption, struct str label, struct str bytes)
{
    struct tls_digest digest = resumption->context;
    tls_digest_add(&digest, label);
    tls_digest_add(&digest, bytes);
    return digest;
}

static struct tls_digest cache_key(const struct quic_resumption *resumption, struct str ticket)
{
    return bound_to_context(resumption, STR("quic session"), ticket);
}

/* The context goes into the key, so a ticket opens only where its session may be resumed. */
static void derive_key(struct quic_resumption *resumption, struct ticket_key key)
{
    struct tls_digest half = bound_to_context(resumption, STR("quic ticket key"), tls_bytes(key.aes, key.size));
    tls_digest_add(&half, tls_bytes(key.hmac, key.size));
    memcpy(resumption->key, half.bytes, sizeof(half.bytes));
    tls_digest_add(&half, tls_bytes(key.aes, key.size));
    memcpy(resumption->key + sizeof(half.bytes), half.bytes, sizeof(half.bytes));
}

bool quic_resumption_start(struct quic_resumption *resumption, const struct cycle *cycle, const struct binding *binding,
                           const struct scope *server, const struct secure_client *secure, struct str ticket)
{
    const struct ssl_conf *conf = ssl_conf(server);
    *resumption =
        (struct quic_resumption){.context = secure_session_context(secure, server), .timeout = conf->session_timeout};
    if (conf->session_timeout <= 0)
        return false;
    if (!(SSL_CTX_get_options(conf->loaded->ctx) & SSL_OP_NO_TICKET)) {
        derive_key(resumption, ticket_key_current(cycle, secure_ticket_settings(conf, binding)));
        return true;
    }
    resumption->cache = secure_session_storage(conf, binding)->sessions.cache;
    if (!resumption->cache)
        return false;
    struct tls_digest name = cache_key(resumption, ticket);
    if (tls_cache_get(resumption->cache, tls_digest_str(&name), resumption->key, sizeof(resumption->key)) !=
        sizeof(resumption->key))
        random_bytes(resumption->key, sizeof(resumption->key));
    return true;
}

void quic_resumption_note_ticket(const struct quic_resumption *resumption, struct str ticket)
{
    if (!resumption->cache || !ticket.len)
        return;
    struct tls_digest name = cache_key(resumption, ticket);
    tls_cache_put(resumption->cache, tls_digest_str(&name), tls_bytes(resumption->key, sizeof(resumption->key)),
                  resumption->timeout);
}
