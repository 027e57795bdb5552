/* What OpenSSL knows of a client's connection, in the words of nginx's variables. */
#include "event/tls/handshake.h"

#define GROUP_ID_MASK 0xffff

static void add_separator(struct text *list)
{
    if (list->len)
        text_char(list, ':');
}

static void add_ciphers(struct text *list, SSL *ssl)
{
    const uint8_t *offered = NULL;
    int id_size = SSL_get0_raw_cipherlist(ssl, NULL);
    int len = SSL_get0_raw_cipherlist(ssl, &offered);
    for (int i = 0; offered && id_size == 2 && i + 1 < len; i += 2) {
        const SSL_CIPHER *cipher = SSL_CIPHER_find(ssl, offered + i);
        add_separator(list);
        if (cipher)
            text_add(list, str_c(SSL_CIPHER_get_name(cipher)));
        else
            text_printf(list, "0x%02x%02x", offered[i], offered[i + 1]);
    }
}

static void add_group(struct text *list, SSL *ssl, int group)
{
    const char *name = group & TLSEXT_nid_unknown ? SSL_group_to_name(ssl, group) : OBJ_nid2sn(group);
    add_separator(list);
    if (name)
        text_add(list, str_c(name));
    else
        text_printf(list, "0x%04x", group & GROUP_ID_MASK);
}

static void add_groups(struct text *list, SSL *ssl)
{
    int count = SSL_get1_groups(ssl, NULL);
    int *groups = POOL_ARRAY(list->pool, int, (size_t)count + 1);
    SSL_get1_groups(ssl, groups);
    for (int i = 0; i < count; i++)
        add_group(list, ssl, groups[i]);
}

static void add_sigalgs(struct text *list, SSL *ssl)
{
    uint8_t signature;
    uint8_t hash;
    for (int i = 0; SSL_get_sigalgs(ssl, i, NULL, NULL, NULL, &signature, &hash); i++) {
        add_separator(list);
        text_printf(list, "0x%02x%02x", hash, signature);
    }
}

static struct str signature_name(const SSL *ssl, bool of_client)
{
    const char *name = NULL;
#if OPENSSL_VERSION_PREREQ(3, 5)
    if (of_client)
        SSL_get0_peer_signature_name(ssl, &name);
    else
        SSL_get0_signature_name(ssl, &name);
#endif
    (void)ssl, (void)of_client;
    return str_c(name);
}

static void add_session_id(struct text *text, const SSL *ssl)
{
    unsigned len = 0;
    const uint8_t *id = SSL_get_session(ssl) ? SSL_SESSION_get_id(SSL_get_session(ssl), &len) : NULL;
    text_hex(text, tls_bytes(id, len));
}

static void add_certificate(struct text *text, const SSL *ssl)
{
    uint8_t *der = NULL;
    int len = SSL_get0_peer_certificate(ssl) ? i2d_X509(SSL_get0_peer_certificate(ssl), &der) : 0;
    text_add(text, tls_bytes(der, (size_t)MAX(len, 0)));
    OPENSSL_free(der);
}

struct str client_link_fact(const struct secure_client *secure, enum secure_fact fact, struct pool *pool)
{
    SSL *ssl = CONTAINER_OF(secure, struct client_link, secure)->link.ssl;
    struct text text = TEXT_IN(pool);
    if (!SSL_get_session(ssl) && fact != FACT_PROTOCOL)
        return STR_NULL;
    switch (fact) {
    case FACT_PROTOCOL:
        return str_c(SSL_get_version(ssl));
    case FACT_CIPHER:
        return SSL_get_current_cipher(ssl) ? str_c(SSL_get_cipher_name(ssl)) : STR_NULL;
    case FACT_SIGALG:
    case FACT_CLIENT_SIGALG:
        return signature_name(ssl, fact == FACT_CLIENT_SIGALG);
    case FACT_ECH_STATUS:
    case FACT_ECH_OUTER_NAME: /* as in nginx on an OpenSSL without Encrypted Client Hello */
        return STR_NULL;
    case FACT_CIPHERS:
        add_ciphers(&text, ssl);
        break;
    case FACT_CURVE:
        if (SSL_get_negotiated_group(ssl) & GROUP_ID_MASK)
            add_group(&text, ssl, (int)SSL_get_negotiated_group(ssl));
        break;
    case FACT_CURVES:
        add_groups(&text, ssl);
        break;
    case FACT_SIGALGS:
        add_sigalgs(&text, ssl);
        break;
    case FACT_SESSION_ID:
        add_session_id(&text, ssl);
        break;
    case FACT_CLIENT_CERTIFICATE:
        add_certificate(&text, ssl);
        break;
    }
    return text.len ? text_str(&text) : STR_NULL;
}
