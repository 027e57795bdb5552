/* Socket addresses, networks, and the "host:port" notation. Nothing here looks a name up. */
#pragma once

#include "core/text.h"

#include <netinet/in.h>
#include <sys/socket.h>
#include <sys/un.h>

struct addr {
    union {
        struct sockaddr any;
        struct sockaddr_in v4;
        struct sockaddr_in6 v6;
        struct sockaddr_un local;
    };
    socklen_t len; /* 0 when there is no address */
};

#define ADDR_TEXT_SIZE 128

/* Reads "1.2.3.4" or "::1", with port 0. */
bool addr_parse_ip(struct addr *addr, struct str text);
/* Reads those, "1.2.3.4:80", "[::1]", "[::1]:80" and "unix:/path". */
bool addr_parse(struct addr *addr, struct str text);
/* From 4 or 16 bytes in network order. */
void addr_from_bytes(struct addr *addr, struct str bytes, uint16_t port);

/* The IP address in network order, or the path. */
struct str addr_bytes(const struct addr *addr);
uint16_t addr_port(const struct addr *addr);
void addr_set_port(struct addr *addr, uint16_t port);
bool addr_is_wildcard(const struct addr *addr);
/* Unix sockets count as loopback. */
bool addr_is_loopback(const struct addr *addr);
bool addr_equal(const struct addr *a, const struct addr *b);

/* "1.2.3.4", "::1" or "unix:/path"; with the port, "1.2.3.4:80" or "[::1]:80". */
void text_addr(struct text *text, const struct addr *addr, bool with_port);
struct str addr_str(struct pool *pool, const struct addr *addr, bool with_port);

struct cidr {
    sa_family_t family; /* AF_UNSPEC matches everything */
    uint8_t bits;
    uint8_t bytes[16];
    bool had_host_bits; /* the text had bits set beyond the prefix; they are cleared */
};

/* Reads an IP address with an optional "/bits", or "unix:". */
bool cidr_parse(struct cidr *cidr, struct str text);
/* An IPv4-mapped address matches as IPv4. */
bool cidr_contains(const struct cidr *cidr, const struct addr *addr);

/* "host[:port][/uri]", "[v6][:port][/uri]" or "unix:/path[:/uri]", split. The strings point into the input. */
struct endpoint {
    struct str authority; /* all before the URI */
    struct str host;      /* with its brackets; the whole authority for a unix socket */
    uint16_t port;        /* 0 when not given */
    struct str uri;       /* absent when not given */
    struct addr addr;     /* set when the host is a literal address or a unix socket */
};

/* Returns NULL, or what is wrong, such as "invalid port". */
const char *endpoint_parse(struct endpoint *endpoint, struct str text);
