/* The `$ssl_*` variables, for TLS and QUIC clients of http and stream. */
#include "core/escape.h"
#include "event/tls/secure.h"

#include <openssl/pem.h>

#define SECONDS_PER_DAY 86400

enum certificate_part {
    PART_RAW,
    PART_INDENTED,
    PART_ESCAPED,
    PART_SUBJECT,
    PART_ISSUER,
    PART_SUBJECT_LEGACY,
    PART_ISSUER_LEGACY,
    PART_SERIAL,
    PART_SHA1,
    PART_SHA256,
    PART_START,
    PART_END,
    PART_REMAIN,
};

static struct str get_fact(struct context *ctx, const struct variable *variable)
{
    const struct secure_client *secure = secure_of(ctx->client);
    return secure ? secure->info.ops->fact(secure, variable->arg, ctx->pool) : STR_NULL;
}

static struct str get_server_name(struct context *ctx, const struct variable *variable)
{
    (void)variable;
    return tls_client_server_name(ctx->client);
}

static struct str get_alpn(struct context *ctx, const struct variable *variable)
{
    (void)variable;
    return tls_client_alpn(ctx->client);
}

static struct str get_early_data(struct context *ctx, const struct variable *variable)
{
    (void)variable;
    return tls_client_is_early(ctx->client) ? STR("1") : STR_NULL;
}

static struct str get_reused(struct context *ctx, const struct variable *variable)
{
    const struct secure_client *secure = secure_of(ctx->client);
    (void)variable;
    return secure ? str_c(secure->is_resumed ? "r" : ".") : STR_NULL;
}

static struct str get_verify(struct context *ctx, const struct variable *variable)
{
    const struct secure_client *secure = secure_of(ctx->client);
    (void)variable;
    if (!secure)
        return STR_NULL;
    if (!secure->has_certificate)
        return STR("NONE");
    return secure_failure(secure) ? pool_printf(ctx->pool, "FAILED:%s", secure_failure(secure)) : STR("SUCCESS");
}

static void print_legacy_name(BIO *out, const X509_NAME *name)
{
    char *line = X509_NAME_oneline(name, NULL, 0);
    if (line)
        BIO_puts(out, line);
    OPENSSL_free(line);
}

static struct str printed(X509 *certificate, enum certificate_part part, struct pool *pool)
{
    BIO *out = BIO_new(BIO_s_mem());
    const X509_NAME *name = part == PART_SUBJECT || part == PART_SUBJECT_LEGACY ? X509_get_subject_name(certificate)
                                                                                : X509_get_issuer_name(certificate);
    if (part == PART_SUBJECT || part == PART_ISSUER)
        X509_NAME_print_ex(out, name, 0, XN_FLAG_RFC2253);
    else if (part == PART_SUBJECT_LEGACY || part == PART_ISSUER_LEGACY)
        print_legacy_name(out, name);
    else if (part == PART_SERIAL)
        i2a_ASN1_INTEGER(out, X509_get0_serialNumber(certificate));
    else if (part == PART_START || part == PART_END)
        ASN1_TIME_print(out, part == PART_START ? X509_get0_notBefore(certificate) : X509_get0_notAfter(certificate));
    else
        PEM_write_bio_X509(out, certificate);
    return tls_written(out, pool);
}

static struct str indented(struct str pem, struct pool *pool)
{
    struct text text = TEXT_IN(pool);
    for (struct str line; str_next_item(&pem, '\n', &line);) {
        if (text.len)
            text_add(&text, STR("\n\t"));
        text_add(&text, line);
    }
    return text_str(&text);
}

static struct str fingerprint(const X509 *certificate, const EVP_MD *kind, struct pool *pool)
{
    uint8_t digest[EVP_MAX_MD_SIZE];
    unsigned len = 0;
    struct text text = TEXT_IN(pool);
    X509_digest(certificate, kind, digest, &len);
    text_hex(&text, tls_bytes(digest, len));
    return text_str(&text);
}

static struct str get_certificate(struct context *ctx, const struct variable *variable)
{
    struct secure_client *secure = secure_of(ctx->client);
    X509 *certificate = secure ? secure_certificate(secure, ctx->pool) : NULL;
    if (!certificate)
        return STR_NULL;
    switch (variable->arg) {
    case PART_INDENTED:
        return indented(printed(certificate, PART_RAW, ctx->pool), ctx->pool);
    case PART_ESCAPED:
        return escaped(ctx->pool, printed(certificate, PART_RAW, ctx->pool), ESCAPE_COMPONENT);
    case PART_SHA1:
        return fingerprint(certificate, EVP_sha1(), ctx->pool);
    case PART_SHA256:
        return fingerprint(certificate, EVP_sha256(), ctx->pool);
    case PART_REMAIN: {
        time_t left = tls_time(X509_get0_notAfter(certificate)) - clock_wall();
        return pool_number(ctx->pool, left > 0 ? (uint64_t)left / SECONDS_PER_DAY : 0);
    }
    default:
        return printed(certificate, variable->arg, ctx->pool);
    }
}

#define LIVE (VAR_BOTH | VAR_CHANGEABLE)
#define KEPT (LIVE | VAR_CACHED)

const struct variable secure_variables[] = {
    {"ssl_protocol", LIVE, get_fact, FACT_PROTOCOL, "The TLS version."},
    {"ssl_cipher", LIVE, get_fact, FACT_CIPHER, "The cipher in use."},
    {"ssl_ciphers", KEPT, get_fact, FACT_CIPHERS, "The ciphers that the client offered."},
    {"ssl_curve", LIVE, get_fact, FACT_CURVE, "The group used for the key exchange."},
    {"ssl_curves", KEPT, get_fact, FACT_CURVES, "The groups that the client offered."},
    {"ssl_sigalg", LIVE, get_fact, FACT_SIGALG, "The server's signature algorithm; it needs OpenSSL 3.5."},
    {"ssl_sigalgs", KEPT, get_fact, FACT_SIGALGS, "The signature algorithms that the client offered, in hexadecimal."},
    {"ssl_client_sigalg", LIVE, get_fact, FACT_CLIENT_SIGALG,
     "The client's signature algorithm; it needs OpenSSL 3.5."},
    {"ssl_session_id", LIVE, get_fact, FACT_SESSION_ID, "The session's identifier, in hexadecimal."},
    {"ssl_ech_status", LIVE, get_fact, FACT_ECH_STATUS, "Empty, since weir has no Encrypted Client Hello."},
    {"ssl_ech_outer_server_name", LIVE, get_fact, FACT_ECH_OUTER_NAME, "Empty, for the same reason."},
    {"ssl_session_reused", LIVE, get_reused, 0, "\"r\" for a resumed session, and \".\" otherwise."},
    {"ssl_server_name", LIVE, get_server_name, 0, "The name that the client sent by SNI."},
    {"ssl_alpn_protocol", LIVE, get_alpn, 0, "The protocol chosen by ALPN."},
    {"ssl_early_data", LIVE, get_early_data, 0, "\"1\" while the handshake is incomplete, so a replay is possible."},
    {"ssl_client_verify", LIVE, get_verify, 0, "SUCCESS, FAILED:reason, or NONE without a client certificate."},
    {"ssl_client_raw_cert", KEPT, get_certificate, PART_RAW, "The client's certificate in PEM."},
    {"ssl_client_cert", KEPT, get_certificate, PART_INDENTED, "The same, with a tab before each line but the first."},
    {"ssl_client_escaped_cert", KEPT, get_certificate, PART_ESCAPED, "The same, percent-encoded, to pass in a header."},
    {"ssl_client_s_dn", KEPT, get_certificate, PART_SUBJECT, "The client certificate's subject, as in RFC 2253."},
    {"ssl_client_i_dn", KEPT, get_certificate, PART_ISSUER, "The client certificate's issuer, as in RFC 2253."},
    {"ssl_client_s_dn_legacy", KEPT, get_certificate, PART_SUBJECT_LEGACY, "The subject, separated by slashes."},
    {"ssl_client_i_dn_legacy", KEPT, get_certificate, PART_ISSUER_LEGACY, "The issuer, separated by slashes."},
    {"ssl_client_serial", KEPT, get_certificate, PART_SERIAL, "The client certificate's serial number."},
    {"ssl_client_fingerprint", KEPT, get_certificate, PART_SHA1, "The client certificate's SHA-1 digest."},
    {"ssl_client_fingerprint_sha256", KEPT, get_certificate, PART_SHA256, "The client certificate's SHA-256 digest."},
    {"ssl_client_v_start", KEPT, get_certificate, PART_START, "When the client's certificate became valid."},
    {"ssl_client_v_end", KEPT, get_certificate, PART_END, "When the client's certificate expires."},
    {"ssl_client_v_remain", KEPT, get_certificate, PART_REMAIN, "The days until the client's certificate expires."},
    {0},
};
