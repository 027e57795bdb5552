/* Socket addresses, networks, and the "host:port" notation. */
#include "core/addr.h"

#include <arpa/inet.h>

void addr_from_bytes(struct addr *addr, struct str bytes, uint16_t port)
{
    *addr = (struct addr){0};
    if (bytes.len == sizeof(struct in_addr)) {
        addr->v4.sin_family = AF_INET;
        memcpy(&addr->v4.sin_addr, bytes.ptr, bytes.len);
        addr->len = sizeof addr->v4;
    } else if (bytes.len == sizeof(struct in6_addr)) {
        addr->v6.sin6_family = AF_INET6;
        memcpy(&addr->v6.sin6_addr, bytes.ptr, bytes.len);
        addr->len = sizeof addr->v6;
    }
    addr_set_port(addr, port);
}

/* A leading zero means nothing, as in nginx; inet_pton() would refuse it, and getaddrinfo() then read it as octal. */
static bool parse_v4(char bytes[static sizeof(struct in_addr)], struct str text)
{
    for (size_t i = 0; i < sizeof(struct in_addr); i++) {
        int64_t octet = str_to_number(str_cut(&text, '.'));
        if (octet < 0 || octet > UINT8_MAX)
            return false;
        bytes[i] = (char)octet;
    }
    return !text.ptr;
}

static bool parse_v6(char bytes[static sizeof(struct in6_addr)], struct str text)
{
    char buffer[INET6_ADDRSTRLEN];
    struct text copy = TEXT_ON(buffer, NULL);

    text_add(&copy, text);
    return !copy.truncated && str_find_char(text, '\0') < 0 && inet_pton(AF_INET6, text_str(&copy).ptr, bytes) == 1;
}

bool addr_parse_ip(struct addr *addr, struct str text)
{
    char bytes[sizeof(struct in6_addr)];
    bool is_v6 = str_find_char(text, ':') >= 0;

    if (!(is_v6 ? parse_v6(bytes, text) : parse_v4(bytes, text)))
        return false;
    addr_from_bytes(addr, str_of(bytes, is_v6 ? sizeof(struct in6_addr) : sizeof(struct in_addr)), 0);
    return true;
}

bool addr_parse(struct addr *addr, struct str text)
{
    struct endpoint endpoint;

    if (addr_parse_ip(addr, text))
        return true;
    if (endpoint_parse(&endpoint, text) || !endpoint.addr.len || endpoint.uri.ptr)
        return false;
    *addr = endpoint.addr;
    return true;
}

struct str addr_bytes(const struct addr *addr)
{
    const size_t path_offset = offsetof(struct sockaddr_un, sun_path);

    if (addr->any.sa_family == AF_INET)
        return str_of((const char *)&addr->v4.sin_addr, sizeof addr->v4.sin_addr);
    if (addr->any.sa_family == AF_INET6)
        return str_of((const char *)&addr->v6.sin6_addr, sizeof addr->v6.sin6_addr);
    size_t room = addr->len > path_offset ? MIN(addr->len - path_offset, sizeof addr->local.sun_path) : 0;
    return str_of(addr->local.sun_path, strnlen(addr->local.sun_path, room));
}

uint16_t addr_port(const struct addr *addr)
{
    if (addr->any.sa_family == AF_INET)
        return ntohs(addr->v4.sin_port);
    return addr->any.sa_family == AF_INET6 ? ntohs(addr->v6.sin6_port) : 0;
}

void addr_set_port(struct addr *addr, uint16_t port)
{
    if (addr->any.sa_family == AF_INET)
        addr->v4.sin_port = htons(port);
    else if (addr->any.sa_family == AF_INET6)
        addr->v6.sin6_port = htons(port);
}

bool addr_is_wildcard(const struct addr *addr)
{
    if (addr->any.sa_family == AF_INET)
        return addr->v4.sin_addr.s_addr == htonl(INADDR_ANY);
    return addr->any.sa_family == AF_INET6 && IN6_IS_ADDR_UNSPECIFIED(&addr->v6.sin6_addr);
}

/* The address's bytes, with an IPv4-mapped one as IPv4. */
static struct str unmapped(const struct addr *addr, sa_family_t *family)
{
    bool mapped = addr->any.sa_family == AF_INET6 && IN6_IS_ADDR_V4MAPPED(&addr->v6.sin6_addr);

    *family = mapped ? AF_INET : addr->any.sa_family;
    return str_drop(addr_bytes(addr), mapped ? 12 : 0);
}

bool addr_is_loopback(const struct addr *addr)
{
    sa_family_t family;
    struct str bytes = unmapped(addr, &family);

    if (family == AF_INET)
        return bytes.ptr[0] == IN_LOOPBACKNET;
    return family == AF_UNIX || (family == AF_INET6 && IN6_IS_ADDR_LOOPBACK(&addr->v6.sin6_addr));
}

bool addr_equal(const struct addr *a, const struct addr *b)
{
    return a->any.sa_family == b->any.sa_family && addr_port(a) == addr_port(b) && str_eq(addr_bytes(a), addr_bytes(b));
}

void text_addr(struct text *text, const struct addr *addr, bool with_port)
{
    struct str bytes = addr_bytes(addr);
    char v6[INET6_ADDRSTRLEN];

    if (addr->any.sa_family == AF_INET) {
        for (size_t i = 0; i < bytes.len; i++) {
            if (i)
                text_char(text, '.');
            text_number(text, (uint8_t)bytes.ptr[i]);
        }
    } else if (addr->any.sa_family == AF_INET6) {
        text_printf(text, with_port ? "[%s]" : "%s", inet_ntop(AF_INET6, bytes.ptr, v6, sizeof v6));
    } else {
        text_add(text, addr->any.sa_family == AF_UNIX ? STR("unix:") : STR(""));
        text_add(text, bytes);
        return;
    }
    if (with_port) {
        text_char(text, ':');
        text_number(text, addr_port(addr));
    }
}

struct str addr_str(struct pool *pool, const struct addr *addr, bool with_port)
{
    struct text text = TEXT_IN(pool);

    text_addr(&text, addr, with_port);
    return text_str(&text);
}

static uint8_t mask_of_byte(unsigned bits, size_t index)
{
    return bits <= index * 8 ? 0 : (uint8_t)(0xff00 >> MIN(bits - index * 8, 8));
}

bool cidr_parse(struct cidr *cidr, struct str text)
{
    struct addr addr;

    *cidr = (struct cidr){.family = AF_UNIX};
    if (str_is(text, "unix:"))
        return true;
    if (!addr_parse_ip(&addr, str_cut(&text, '/')))
        return false;
    struct str bytes = addr_bytes(&addr);
    int64_t most = (int64_t)bytes.len * 8, bits = text.ptr ? str_to_number(text) : most;
    if (bits < 0 || bits > most)
        return false;
    cidr->family = addr.any.sa_family;
    cidr->bits = (uint8_t)bits;
    for (size_t i = 0; i < bytes.len; i++) {
        cidr->bytes[i] = (uint8_t)bytes.ptr[i] & mask_of_byte(cidr->bits, i);
        cidr->had_host_bits |= cidr->bytes[i] != (uint8_t)bytes.ptr[i];
    }
    return true;
}

bool cidr_contains(const struct cidr *cidr, const struct addr *addr)
{
    sa_family_t family;
    struct str bytes = unmapped(addr, &family);

    if (cidr->family != family)
        return cidr->family == AF_UNSPEC;
    for (size_t i = 0; i * 8 < cidr->bits; i++)
        if (((uint8_t)bytes.ptr[i] & mask_of_byte(cidr->bits, i)) != cidr->bytes[i])
            return false;
    return true;
}

static const char *parse_unix_endpoint(struct endpoint *endpoint, struct str text)
{
    struct str rest = str_drop(text, strlen("unix:"));
    struct str path = str_cut(&rest, ':');

    if (!path.len || str_find_char(path, '\0') >= 0)
        return "no path in the unix domain socket";
    if (path.len >= sizeof endpoint->addr.local.sun_path)
        return "too long path in the unix domain socket";
    endpoint->authority = endpoint->host = str_take(text, strlen("unix:") + path.len);
    endpoint->uri = rest.len ? rest : STR_NULL;
    endpoint->addr.local.sun_family = AF_UNIX;
    memcpy(endpoint->addr.local.sun_path, path.ptr, path.len);
    endpoint->addr.len = sizeof endpoint->addr.local;
    return NULL;
}

const char *endpoint_parse(struct endpoint *endpoint, struct str text)
{
    size_t end = 0;

    *endpoint = (struct endpoint){0};
    if (str_istarts(text, STR("unix:")))
        return parse_unix_endpoint(endpoint, text);
    while (end < text.len && text.ptr[end] != '/' && text.ptr[end] != '?')
        end++;
    struct str port = endpoint->authority = str_take(text, end);
    endpoint->uri = end < text.len ? str_drop(text, end) : STR_NULL;

    if (str_skip(&port, "[")) {
        struct str inside = str_cut(&port, ']');

        if (!port.ptr || !addr_parse_ip(&endpoint->addr, inside) || endpoint->addr.any.sa_family != AF_INET6)
            return "invalid IPv6 address";
        endpoint->host = str_take(text, inside.len + 2);
        if (!port.len)
            port = STR_NULL;
        else if (!str_skip(&port, ":"))
            return "invalid host";
    } else {
        endpoint->host = str_cut(&port, ':');
        if (!endpoint->host.len)
            return "no host";
        if (char_is_digit(endpoint->host.ptr[0]))
            addr_parse_ip(&endpoint->addr, endpoint->host);
    }
    if (port.ptr) {
        int64_t number = str_to_number(port);

        if (number < 1 || number > UINT16_MAX)
            return "invalid port";
        endpoint->port = (uint16_t)number;
        addr_set_port(&endpoint->addr, endpoint->port);
    }
    return NULL;
}
