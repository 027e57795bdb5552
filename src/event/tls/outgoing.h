/* The connections that TLS itself makes: to memcached and to OCSP responders. */
#pragma once

#include "event/conn.h"

#include <netinet/tcp.h>

/* As conn_connect(), on a new socket. Returns NULL with errno set. */
static inline struct conn *outgoing_connect(const struct addr *addr, const struct conn_handler *handler, void *owner)
{
    int fd = socket(addr->any.sa_family, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);
    if (fd < 0)
        return NULL;
    if (addr->any.sa_family != AF_UNIX)
        setsockopt(fd, IPPROTO_TCP, TCP_NODELAY, &(int){1}, sizeof(int));
    return conn_connect(fd, addr, handler, owner);
}
