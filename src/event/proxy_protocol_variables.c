/* The proxy_protocol module: variables for what a client's PROXY protocol header said. */
#include "core/variable.h"
#include "event/proxy_protocol.h"

enum { TLV_SSL = 0x20, SSL_FIXED = 5 };
enum end { SOURCE, DESTINATION };

static const struct conf_name tlv_names[] = {
    {"alpn", 0x01}, {"authority", 0x02}, {"unique_id", 0x05}, {"ssl", TLV_SSL}, {"netns", 0x30}, {0},
};

static const struct conf_name ssl_tlv_names[] = {
    {"version", 0x21}, {"cn", 0x22}, {"cipher", 0x23}, {"sig_alg", 0x24}, {"key_alg", 0x25}, {0},
};

static const struct proxy_header *header_of(const struct context *ctx)
{
    return ctx->client ? ctx->client->proxied : NULL;
}

static const struct addr *end_of(const struct context *ctx, const struct variable *variable)
{
    const struct proxy_header *header = header_of(ctx);
    if (!header)
        return NULL;
    return variable->arg == SOURCE ? &header->source : &header->destination;
}

static struct str get_addr(struct context *ctx, const struct variable *variable)
{
    const struct addr *addr = end_of(ctx, variable);
    return addr ? addr_str(ctx->pool, addr, false) : STR_NULL;
}

static struct str get_port(struct context *ctx, const struct variable *variable)
{
    const struct addr *addr = end_of(ctx, variable);
    if (!addr)
        return STR_NULL;
    return addr_port(addr) ? pool_number(ctx->pool, addr_port(addr)) : STR("");
}

static struct str find_named(struct context *ctx, struct str tlvs, const struct conf_name *names, struct str name)
{
    struct str digits = name;
    const struct conf_name *known = conf_find_name(names, name);
    int64_t type = str_skip(&digits, "0x") ? str_to_hex(digits) : -1;
    if (known)
        type = known->value;
    if (type < 0)
        log_error(&ctx->log, LEVEL_ERROR, 0, "unknown PROXY protocol TLV \"%.*s\"", STR_ARG(name));
    return type >= 0 && type <= UINT8_MAX ? proxy_protocol_find_tlv(tlvs, (unsigned)type) : STR_NULL;
}

static struct str get_tlv(struct context *ctx, const struct variable *variable)
{
    const struct proxy_header *header = header_of(ctx);
    if (!header)
        return STR_NULL;
    struct str name = variable->suffix;
    if (!str_skip(&name, "ssl_"))
        return find_named(ctx, header->tlvs, tlv_names, name);

    /* A byte of flags and the verification result come before the inner TLVs. */
    struct str ssl = proxy_protocol_find_tlv(header->tlvs, TLV_SSL);
    if (ssl.len < SSL_FIXED)
        return STR_NULL;
    if (!str_is(name, "verify"))
        return find_named(ctx, str_drop(ssl, SSL_FIXED), ssl_tlv_names, name);
    uint32_t result;
    memcpy(&result, ssl.ptr + 1, sizeof(result));
    return pool_number(ctx->pool, ntohl(result));
}

static const struct variable variables[] = {
    {"proxy_protocol_addr", VAR_BOTH, get_addr, SOURCE, "The client's address in the PROXY protocol header."},
    {"proxy_protocol_port", VAR_BOTH, get_port, SOURCE, "The client's port in the PROXY protocol header."},
    {"proxy_protocol_server_addr", VAR_BOTH, get_addr, DESTINATION,
     "The server's address in the PROXY protocol header."},
    {"proxy_protocol_server_port", VAR_BOTH, get_port, DESTINATION, "The server's port in the PROXY protocol header."},
    {"proxy_protocol_tlv_", VAR_BOTH | VAR_PREFIX, get_tlv, 0,
     "A TLV of the PROXY protocol header: alpn, authority, unique_id, netns, ssl, or a type such as 0x01; after ssl_, "
     "verify, version, cn, cipher, sig_alg, key_alg or a type."},
    {0},
};

const struct module proxy_protocol_module = {
    .name = "proxy_protocol",
    .variables = variables,
};
