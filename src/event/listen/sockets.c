/* Opens listening sockets, sets their options, and keeps them for later loads. */
#include "event/listen/sockets.h"

#include "core/bundle.h"
#include "event/listen/addresses.h"

#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <netinet/tcp.h>
#include <sys/stat.h>
#include <unistd.h>

enum { DEFAULT_BACKLOG = 511, DEFER_SECONDS = 1, KEY_SIZE = ADDR_TEXT_SIZE + 32 };

/* Which socket: one of an address's copies. */
struct socket_name {
    const struct addr *addr;
    int type;
    bool multipath;
    unsigned copy;
};

struct held_socket {
    struct link link;
    char key[KEY_SIZE];
    struct addr addr;
    int type;
    int fd;
    bool is_wanted;
};

struct socket_request {
    const struct listen_address *address;
    const char *key;
    bool testing;
};

static struct list held_in_order;
static struct table held_by_key;

static struct str make_key(char buffer[static KEY_SIZE], struct socket_name name)
{
    struct text key = {.ptr = buffer, .capacity = KEY_SIZE - 1};
    text_printf(&key, "socket:%d:%d:%u:", name.type, name.multipath, name.copy);
    text_addr(&key, name.addr, true);
    return text_str(&key);
}

static bool is_multipath(const struct listen_address *address)
{
    return address->options.multipath && address->binding.addr.any.sa_family != AF_UNIX;
}

static struct str key_of(char buffer[static KEY_SIZE], const struct listen_address *address, unsigned copy)
{
    const struct binding *binding = &address->binding;
    return make_key(buffer, (struct socket_name){&binding->addr, binding->type, is_multipath(address), copy});
}

static struct held_socket *hold(const char *key, const struct addr *addr, int type, int fd)
{
    struct held_socket *held = NEW(struct held_socket);
    *held = (struct held_socket){.addr = *addr, .type = type, .fd = fd};
    memcpy(held->key, key, strlen(key) + 1);
    list_append(&held_in_order, &held->link);
    table_put(&held_by_key, str_c(held->key), held);
    return held;
}

static bool set_option(int fd, int level, int name, int value)
{
    return setsockopt(fd, level, name, &value, sizeof(value)) == 0;
}

static int get_option(int fd, int name)
{
    int value = -1;
    socklen_t len = sizeof(value);
    return getsockopt(fd, SOL_SOCKET, name, &value, &len) == 0 ? value : -1;
}

static bool shares_port(const struct listen_address *address)
{
    return address->reuseport || address->socket_count > 1;
}

static void tune(const struct listen_address *address, int fd, int level, int name, int value, const char *label)
{
    /* Turning off what the socket's protocol lacks is no failure. */
    if (set_option(fd, level, name, value) || !value)
        return;
    char buffer[ADDR_TEXT_SIZE];
    struct text text = TEXT_ON(buffer, NULL);
    int error = errno;
    text_addr(&text, &address->binding.addr, true);
    log_error(NULL, LEVEL_WARN, error, "setsockopt(%s, %d) on %s failed, ignored", label, value, text_str(&text).ptr);
}

static void tune_tcp(const struct listen_address *address, int fd)
{
    const struct socket_options *options = &address->options;
    tune(address, fd, SOL_SOCKET, SO_KEEPALIVE, options->keepalive == KEEPALIVE_ON, "SO_KEEPALIVE");
    if (options->keep_idle)
        tune(address, fd, IPPROTO_TCP, TCP_KEEPIDLE, options->keep_idle, "TCP_KEEPIDLE");
    if (options->keep_interval)
        tune(address, fd, IPPROTO_TCP, TCP_KEEPINTVL, options->keep_interval, "TCP_KEEPINTVL");
    if (options->keep_count)
        tune(address, fd, IPPROTO_TCP, TCP_KEEPCNT, options->keep_count, "TCP_KEEPCNT");
    tune(address, fd, IPPROTO_TCP, TCP_FASTOPEN, options->fastopen, "TCP_FASTOPEN");
    tune(address, fd, IPPROTO_TCP, TCP_DEFER_ACCEPT, options->deferred ? DEFER_SECONDS : 0, "TCP_DEFER_ACCEPT");
    /* Accepted sockets inherit it, which saves each a system call. */
    tune(address, fd, IPPROTO_TCP, TCP_NODELAY, 1, "TCP_NODELAY");
}

static bool start_listening(const struct listen_address *address, int fd)
{
    int backlog = address->options.backlog;
    return address->binding.type != SOCK_STREAM || listen(fd, backlog ? backlog : DEFAULT_BACKLOG) == 0;
}

/* Applies the options that may change while a socket is open. */
static void tune_socket(const struct listen_address *address, int fd)
{
    const struct socket_options *options = &address->options;
    sa_family_t family = address->binding.addr.any.sa_family;
    (void)start_listening(address, fd);
    if (options->rcvbuf)
        tune(address, fd, SOL_SOCKET, SO_RCVBUF, options->rcvbuf, "SO_RCVBUF");
    if (options->sndbuf)
        tune(address, fd, SOL_SOCKET, SO_SNDBUF, options->sndbuf, "SO_SNDBUF");
    if (family == AF_UNIX)
        return;
    tune(address, fd, SOL_SOCKET, SO_REUSEPORT, shares_port(address), "SO_REUSEPORT");
    if (address->binding.type == SOCK_STREAM)
        tune_tcp(address, fd);
    else if (addr_is_wildcard(&address->binding.addr) && family == AF_INET)
        tune(address, fd, IPPROTO_IP, IP_PKTINFO, 1, "IP_PKTINFO");
    else if (addr_is_wildcard(&address->binding.addr))
        tune(address, fd, IPPROTO_IPV6, IPV6_RECVPKTINFO, 1, "IPV6_RECVPKTINFO");
}

/* Lets `fd` bind beside the master's own sockets on its port, as when "127.0.0.1:80" becomes "80", until
 * sockets_settle() takes the permission back. Returns false if there are none. */
static bool make_room_among_own(const struct binding *binding, int fd)
{
    bool found = false;
    LIST_FOR(held, &held_in_order, struct held_socket, link) {
        if (held->type == binding->type && addr_port(&held->addr) == addr_port(&binding->addr))
            found |= set_option(held->fd, SOL_SOCKET, SO_REUSEPORT, 1);
    }
    return found && set_option(fd, SOL_SOCKET, SO_REUSEPORT, 1);
}

/* Removes a socket file that nobody listens on, as a killed master leaves behind. */
static bool remove_stale_file(const struct binding *binding)
{
    struct stat status;
    if (lstat(binding->addr.local.sun_path, &status) != 0 || !S_ISSOCK(status.st_mode))
        return false;
    int probe = socket(AF_UNIX, binding->type | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);
    if (probe < 0)
        return false;
    bool stale = connect(probe, &binding->addr.any, binding->addr.len) != 0 && errno == ECONNREFUSED;
    close(probe);
    return stale && unlink(binding->addr.local.sun_path) == 0;
}

static bool bind_socket(const struct binding *binding, int fd, bool testing)
{
    if (bind(fd, &binding->addr.any, binding->addr.len) == 0)
        return true;
    if (errno != EADDRINUSE || testing)
        return false;
    if (binding->addr.any.sa_family == AF_UNIX ? remove_stale_file(binding) : make_room_among_own(binding, fd))
        return bind(fd, &binding->addr.any, binding->addr.len) == 0;
    errno = EADDRINUSE;
    return false;
}

/* Returns NULL, or the call that failed. A test neither listens nor shares a port, so it takes no server's clients. */
static const char *prepare_socket(const struct socket_request *request, int fd)
{
    const struct listen_address *address = request->address;
    const struct binding *binding = &address->binding;
    sa_family_t family = binding->addr.any.sa_family;
    if (family == AF_INET6 && !set_option(fd, IPPROTO_IPV6, IPV6_V6ONLY, !address->options.dual_stack))
        return "setsockopt(IPV6_V6ONLY) for";
    if (family != AF_UNIX && !request->testing) {
        if (binding->type == SOCK_STREAM && !set_option(fd, SOL_SOCKET, SO_REUSEADDR, 1))
            return "setsockopt(SO_REUSEADDR) for";
        if (shares_port(address) && !set_option(fd, SOL_SOCKET, SO_REUSEPORT, 1))
            return "setsockopt(SO_REUSEPORT) for";
    }
    if (!bind_socket(binding, fd, request->testing))
        return "bind() to";
    if (family == AF_UNIX && chmod(binding->addr.local.sun_path, 0666) != 0)
        return "chmod() of";
    if (request->testing)
        return NULL;
    if (!start_listening(address, fd))
        return "listen() to";
    tune_socket(address, fd);
    return NULL;
}

static int create_socket(const struct listen_address *address)
{
    const struct binding *binding = &address->binding;
    sa_family_t family = binding->addr.any.sa_family;
    int protocol = is_multipath(address) ? IPPROTO_MPTCP : 0;
    return socket(family, binding->type | SOCK_NONBLOCK | SOCK_CLOEXEC, protocol);
}

/* On failure, the item's data names the call. */
static void produce_socket(struct bundle_item *item, struct pool *pool, const void *argument)
{
    const struct socket_request *request = argument;
    const struct binding *binding = &request->address->binding;
    const struct held_socket *held = table_get(&held_by_key, str_c(request->key));
    if (!held) {
        int fd = create_socket(request->address);
        const char *failed = fd < 0 ? "socket() for" : prepare_socket(request, fd);
        if (failed) {
            item->error = errno;
            item->data = pool_str(pool, str_c(failed));
            if (fd >= 0)
                close(fd);
            return;
        }
        held = hold(request->key, &binding->addr, binding->type, fd);
    }
    item->fd = fcntl(held->fd, F_DUPFD_CLOEXEC, 0);
    item->error = item->fd < 0 ? errno : 0;
}

void sockets_open(struct conf *cf, struct listen_address *address)
{
    address->fds = POOL_ARRAY(cf->pool, int, address->socket_count);
    for (unsigned copy = 0; copy < address->socket_count; copy++) {
        char key[KEY_SIZE];
        struct socket_request request = {address, key, cf->cycle->options->testing};
        const struct bundle_item *item =
            bundle_get(cf->cycle->bundle, key_of(key, address, copy), produce_socket, &request);
        address->fds[copy] = item->fd;
        if (!item->error || (request.testing && item->error == EADDRINUSE))
            continue;
        conf_point_at(cf, address->binding.node);
        conf_error(cf, "%s %s failed (%d: %s)", item->data.len ? item->data.ptr : "dup() for",
                   addr_str(cf->pool, &address->binding.addr, true).ptr, item->error, strerror(item->error));
        return;
    }
}

static void keep_sockets_of(const struct cycle *cycle)
{
    const binding_array *bindings = listen_bindings(cycle);
    ARRAY_FOR(binding, bindings) {
        const struct listen_address *address = address_of(*binding);
        for (unsigned copy = 0; copy < address->socket_count; copy++) {
            char key[KEY_SIZE];
            struct held_socket *held = table_get(&held_by_key, key_of(key, address, copy));
            if (held) {
                held->is_wanted = true;
                tune_socket(address, held->fd);
            }
        }
    }
}

void sockets_settle(const struct cycle *cycle, bool remove_files)
{
    if (cycle)
        keep_sockets_of(cycle);
    LIST_FOR(held, &held_in_order, struct held_socket, link) {
        if (held->is_wanted) {
            held->is_wanted = false;
            continue;
        }
        if (remove_files && held->addr.any.sa_family == AF_UNIX)
            unlink(held->addr.local.sun_path);
        close(held->fd);
        table_remove(&held_by_key, str_c(held->key));
        link_remove(&held->link);
        free(held);
    }
    if (!cycle)
        table_clear(&held_by_key);
}

void listen_close_sockets(struct cycle *cycle)
{
    const binding_array *bindings = listen_bindings(cycle);
    ARRAY_FOR(binding, bindings) {
        const struct listen_address *address = address_of(*binding);
        for (unsigned copy = 0; copy < address->socket_count; copy++) {
            char key[KEY_SIZE];
            int fd = bundle_take_fd(cycle->bundle, key_of(key, address, copy));
            if (fd >= 0)
                close(fd);
        }
    }
}

void sockets_bequeath(struct text *list)
{
    LIST_FOR(held, &held_in_order, struct held_socket, link) {
        if (fcntl(held->fd, F_SETFD, 0) == 0)
            text_printf(list, "%d;", held->fd);
    }
}

static bool inherit_socket(int fd)
{
    struct addr addr = {0};
    socklen_t len = sizeof(addr.local);
    if (getsockname(fd, &addr.any, &len) != 0 || fcntl(fd, F_SETFD, FD_CLOEXEC) != 0)
        return false;
    addr.len = len;
    struct socket_name name = {&addr, get_option(fd, SO_TYPE), get_option(fd, SO_PROTOCOL) == IPPROTO_MPTCP, 0};
    char key[KEY_SIZE];
    while (table_get(&held_by_key, make_key(key, name)))
        name.copy++;
    hold(key, &addr, name.type, fd);
    return true;
}

bool sockets_inherit(struct str list)
{
    for (struct str item; str_next_item(&list, ';', &item);) {
        int64_t fd = str_to_number(item);
        if (fd < 0 || fd > INT_MAX || !inherit_socket((int)fd)) {
            log_error(NULL, LEVEL_EMERG, 0, "inherited descriptor \"%.*s\" is not a socket", STR_ARG(item));
            return false;
        }
    }
    return true;
}
