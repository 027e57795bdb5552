/* Reads and writes PROXY protocol headers. */
#include "event/proxy_protocol.h"

#include "os/memory.h"

enum { V1_MAX = 107, V2_FIXED = 16, V2_LOCAL = 0x20, V2_PROXY = 0x21, V2_INET = 0x10, V2_INET6 = 0x20 };
enum { V2_STREAM = 1, V2_DGRAM = 2, PORTS_SIZE = 4 };

static const struct str v1_signature = STR_INIT("PROXY ");
static const struct str v2_signature = STR_INIT("\r\n\r\n\0\r\nQUIT\n");

static struct proxy_header *make_header(const struct addr *source, const struct addr *destination, struct str tlvs)
{
    struct proxy_header *header = memory_raw(sizeof(*header) + tlvs.len);
    *header = (struct proxy_header){*source, *destination, str_of((const char *)(header + 1), tlvs.len)};
    if (tlvs.len)
        memcpy(header + 1, tlvs.ptr, tlvs.len);
    return header;
}

static bool read_v1_port(struct addr *addr, struct str text)
{
    int64_t port = str_to_number(text);
    addr_set_port(addr, (uint16_t)port);
    return port >= 0 && port <= UINT16_MAX;
}

static bool may_name_protocol(struct str rest)
{
    return str_starts(STR("TCP"), str_take(rest, 3)) || str_starts(STR("UNKNOWN"), str_take(rest, 7));
}

static ssize_t parse_v1(struct str data, struct proxy_header **header, const char **problem)
{
    ssize_t end = str_find_char(str_take(data, V1_MAX), '\n');
    if (end < 0 && data.len < V1_MAX && may_name_protocol(str_drop(data, v1_signature.len)))
        return 0;
    *problem = "broken header";
    if (end < 0 || data.ptr[end - 1] != '\r')
        return -1;

    struct str line = str_drop(str_take(data, (size_t)end - 1), v1_signature.len);
    struct str protocol = str_cut(&line, ' ');
    if (str_is(protocol, "UNKNOWN"))
        return end + 1;
    struct addr source;
    struct addr destination;
    if ((!str_is(protocol, "TCP4") && !str_is(protocol, "TCP6")) || !addr_parse_ip(&source, str_cut(&line, ' ')) ||
        !addr_parse_ip(&destination, str_cut(&line, ' ')) || !read_v1_port(&source, str_cut(&line, ' ')) ||
        !read_v1_port(&destination, line))
        return -1;
    *header = make_header(&source, &destination, STR_NULL);
    return end + 1;
}

static uint16_t read_u16(const char *bytes)
{
    return (uint16_t)((uint8_t)bytes[0] << 8 | (uint8_t)bytes[1]);
}

static ssize_t parse_v2(struct str data, struct proxy_header **header, const char **problem)
{
    if (data.len < V2_FIXED)
        return 0;
    uint8_t command = (uint8_t)data.ptr[12];
    uint8_t family = (uint8_t)data.ptr[13] & 0xf0;
    uint8_t transport = (uint8_t)data.ptr[13] & 0x0f;
    size_t size = V2_FIXED + (size_t)read_u16(data.ptr + 14);
    if ((command & 0xf0) != V2_LOCAL) {
        *problem = "unknown PROXY protocol version";
        return -1;
    }
    if (data.len < size)
        return 0;
    if (command != V2_PROXY || transport != V2_STREAM || (family != V2_INET && family != V2_INET6))
        return (ssize_t)size;

    struct str body = str_drop(str_take(data, size), V2_FIXED);
    size_t width = family == V2_INET ? sizeof(struct in_addr) : sizeof(struct in6_addr);
    if (body.len < 2 * width + PORTS_SIZE) {
        *problem = "PROXY protocol header is too short for its addresses";
        return -1;
    }
    struct addr source;
    struct addr destination;
    addr_from_bytes(&source, str_take(body, width), read_u16(body.ptr + 2 * width));
    addr_from_bytes(&destination, str_of(body.ptr + width, width), read_u16(body.ptr + 2 * width + 2));
    *header = make_header(&source, &destination, str_drop(body, 2 * width + PORTS_SIZE));
    return (ssize_t)size;
}

ssize_t proxy_protocol_parse(struct str data, struct proxy_header **header, const char **problem)
{
    *header = NULL;
    if (str_starts(data, v1_signature))
        return parse_v1(data, header, problem);
    if (str_starts(data, v2_signature))
        return parse_v2(data, header, problem);
    if (str_starts(v1_signature, data) || str_starts(v2_signature, data))
        return 0;
    *problem = "broken header";
    return -1;
}

/* A header has one family, so an IPv4 address beside an IPv6 one is written in its mapped form. */
static struct addr in_family(const struct addr *addr, sa_family_t family)
{
    if (addr->any.sa_family == family)
        return *addr;
    char bytes[sizeof(struct in6_addr)] = {[10] = '\xff', [11] = '\xff'};
    memcpy(bytes + 12, &addr->v4.sin_addr, sizeof(struct in_addr));
    struct addr mapped;
    addr_from_bytes(&mapped, str_of(bytes, sizeof(bytes)), addr_port(addr));
    return mapped;
}

static bool is_ip(const struct addr *addr)
{
    return addr && addr->len && (addr->any.sa_family == AF_INET || addr->any.sa_family == AF_INET6);
}

static void text_u16(struct text *text, size_t value)
{
    text_char(text, (char)(value >> 8));
    text_char(text, (char)value);
}

/* `ends` holds the source and the destination, or is NULL when they are not IP addresses. */
static void write_v1(struct text *out, const struct addr *ends)
{
    text_add(out, v1_signature);
    if (!ends) {
        text_add(out, STR("UNKNOWN\r\n"));
        return;
    }
    text_add(out, ends[0].any.sa_family == AF_INET ? STR("TCP4 ") : STR("TCP6 "));
    text_addr(out, &ends[0], false);
    text_char(out, ' ');
    text_addr(out, &ends[1], false);
    text_printf(out, " %u %u\r\n", addr_port(&ends[0]), addr_port(&ends[1]));
}

static void write_v2(struct text *out, const struct addr *ends, int type, size_t tlvs_len)
{
    text_add(out, v2_signature);
    text_char(out, V2_PROXY);
    if (!ends) {
        text_char(out, 0);
        text_u16(out, tlvs_len);
        return;
    }
    int family = ends[0].any.sa_family == AF_INET ? V2_INET : V2_INET6;
    text_char(out, (char)(family | (type == SOCK_DGRAM ? V2_DGRAM : V2_STREAM)));
    text_u16(out, 2 * addr_bytes(&ends[0]).len + PORTS_SIZE + tlvs_len);
    text_add(out, addr_bytes(&ends[0]));
    text_add(out, addr_bytes(&ends[1]));
    text_u16(out, addr_port(&ends[0]));
    text_u16(out, addr_port(&ends[1]));
}

void proxy_protocol_write(struct chain *out, unsigned version, int type, const struct addr *source,
                          const struct addr *destination, struct str tlvs)
{
    struct addr ends[2];
    bool known = is_ip(source) && is_ip(destination);
    if (known) {
        sa_family_t family = source->any.sa_family == AF_INET ? destination->any.sa_family : AF_INET6;
        ends[0] = in_family(source, family);
        ends[1] = in_family(destination, family);
    }
    if (version == 1 || tlvs.len > PROXY_PROTOCOL_MAX_TLVS)
        tlvs = STR_NULL;

    char buffer[2 * ADDR_TEXT_SIZE];
    struct text head = TEXT_ON(buffer, NULL);
    if (version == 1)
        write_v1(&head, known ? ends : NULL);
    else
        write_v2(&head, known ? ends : NULL, type, tlvs.len);
    chain_copy(out, text_str(&head));
    chain_copy(out, tlvs);
}

struct str proxy_protocol_find_tlv(struct str tlvs, unsigned type)
{
    while (tlvs.len >= 3) {
        size_t len = read_u16(tlvs.ptr + 1);
        if (len > tlvs.len - 3)
            break;
        if ((uint8_t)tlvs.ptr[0] == type)
            return str_of(tlvs.ptr + 3, len);
        tlvs = str_drop(tlvs, 3 + len);
    }
    return STR_NULL;
}
