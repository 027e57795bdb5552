/* What a connection to a stream backend begins with: a PROXY protocol header and TLS. */
#include "event/proxy_protocol.h"
#include "event/tls/tls.h"
#include "stream/proxy/proxy.h"

#include <errno.h>

enum { TLV_ALPN = 0x01, TLV_AUTHORITY = 0x02, TLV_SSL = 0x20, TLV_SSL_VERSION = 0x21, TLV_SSL_CIPHER = 0x23 };
enum { CLIENT_USES_SSL = 1, CERTIFICATE_IN_CONNECTION = 2, CERTIFICATE_IN_SESSION = 4 };

static struct str value_of(struct context *ctx, const char *name)
{
    const struct variable *variable = variable_find(ctx, str_c(name));

    return variable ? variable_get(ctx, variable) : STR_NULL;
}

static void add_tlv(struct text *tlvs, char type, struct str value)
{
    const char head[] = {type, (char)(value.len >> 8), (char)value.len};

    if (value.len) {
        text_add(tlvs, str_of(head, sizeof head));
        text_add(tlvs, value);
    }
}

static struct str describe_tls(struct context *ctx)
{
    struct text tlvs = TEXT_IN(ctx->pool);
    struct text ssl = TEXT_IN(ctx->pool);
    struct str verdict = value_of(ctx, "ssl_client_verify");
    char flags = CLIENT_USES_SSL;

    if (!str_is(verdict, "NONE"))
        flags |=
            CERTIFICATE_IN_SESSION | (str_is(value_of(ctx, "ssl_session_reused"), "r") ? 0 : CERTIFICATE_IN_CONNECTION);
    text_char(&ssl, flags);
    text_add(&ssl, str_is(verdict, "SUCCESS") ? STR("\0\0\0\0") : STR("\0\0\0\1"));
    add_tlv(&ssl, TLV_SSL_VERSION, value_of(ctx, "ssl_protocol"));
    add_tlv(&ssl, TLV_SSL_CIPHER, value_of(ctx, "ssl_cipher"));
    add_tlv(&tlvs, TLV_ALPN, value_of(ctx, "ssl_alpn_protocol"));
    add_tlv(&tlvs, TLV_AUTHORITY, value_of(ctx, "ssl_server_name"));
    add_tlv(&tlvs, TLV_SSL, text_str(&ssl));
    return text_str(&tlvs);
}

static struct str proxy_header(struct context *ctx, unsigned version, int type)
{
    struct chain chain = {0};

    proxy_protocol_write(&chain, version, type, ctx->remote, client_local(ctx->client),
                         version == 2 && ctx->client->secure ? describe_tls(ctx) : STR_NULL);
    struct str header = chain_flatten(&chain, ctx->pool);

    chain_clear(&chain);
    return header;
}

static struct str offered_protocols(struct context *ctx)
{
    struct text list = TEXT_IN(ctx->pool);

    ARRAY_FOR(protocol, &stream_proxy_conf(ctx->scope)->alpn) {
        struct str name = template_eval(*protocol, ctx);

        if (name.len > UINT8_MAX) {
            log_error(&ctx->log, LEVEL_ERROR, 0, "a protocol of \"proxy_ssl_alpn\" is too long, and is left out");
        } else if (name.len) {
            text_char(&list, (char)name.len);
            text_add(&list, name);
        }
    }
    return list.len ? text_str(&list) : STR_NULL;
}

bool stream_plan_dial(struct dial *dial, struct context *ctx, const struct destination *destination, struct str host,
                      int type)
{
    const struct stream_proxy_conf *conf = stream_proxy_conf(ctx->scope);

    *dial = (struct dial){&destination->addr, &conf->dial, dial->from};
    if (conf->protocol)
        dial->preamble = proxy_header(ctx, conf->protocol, type);
    if (type == SOCK_DGRAM || !(conf->ssl || destination->tls))
        return true;
    if (str_istarts(host, STR("unix:")))
        host = STR("localhost");
    dial->tls = WEIR_HAVE_SSL ? tls_plan_make(ctx, 0, host, destination->sni, offered_protocols(ctx)) : NULL;
    return dial->tls != NULL;
}

struct str stream_dial_failure(const struct conn *conn, int error, struct pool *pool)
{
    if (!conn->connecting && conn_failure(conn))
        return pool_str(pool, str_c(conn_failure(conn)));
    error = error ? error : ECONNRESET;
    return pool_printf(pool, "connect() failed (%d: %s)", error, strerror(error));
}
