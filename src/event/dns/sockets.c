/* The socket calls that c-ares makes. It sets no option on a socket that it has not opened itself. */
#include "event/dns/sockets.h"

#include <errno.h>
#include <stdbool.h>
#include <sys/socket.h>
#include <sys/uio.h>
#include <unistd.h>

static ares_socket_t open_socket(int family, int type, int protocol, void *data)
{
    int fd = socket(family, type | SOCK_NONBLOCK | SOCK_CLOEXEC, protocol);
    *(bool *)data = fd < 0 && (errno == EMFILE || errno == ENFILE);
    return fd;
}

static int close_socket(ares_socket_t fd, void *data)
{
    return close(fd);
}

static int connect_socket(ares_socket_t fd, const struct sockaddr *to, ares_socklen_t len, void *data)
{
    return connect(fd, to, len);
}

static ares_ssize_t receive(ares_socket_t fd, void *buffer, size_t size, int flags, struct sockaddr *from,
                            ares_socklen_t *len, void *data)
{
    return recvfrom(fd, buffer, size, flags, from, len);
}

static ares_ssize_t send_pieces(ares_socket_t fd, const struct iovec *pieces, int count, void *data)
{
    return writev(fd, pieces, count);
}

const struct ares_socket_functions dns_socket_functions = {open_socket, close_socket, connect_socket, receive,
                                                           send_pieces};
