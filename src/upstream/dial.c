/* Opening connections to backends. */
#include "upstream/dial.h"
#include "event/process.h"
#include "event/tls/tls.h"

#include <errno.h>
#include <netinet/tcp.h>
#include <unistd.h>

bool dial_set_bind(struct conf *cf, void *field)
{
    struct dial_bind *bind = field;
    struct addr addr;

    *bind = (struct dial_bind){0};
    if (cf->count == 1 && str_is(cf->args[0], "off"))
        return true;
    if (cf->count == 2 && !str_is(cf->args[1], "transparent"))
        return conf_invalid(cf, cf->args[1]);
    bind->transparent = cf->count == 2;
    if (bind->transparent)
        process_keep_net_raw(cf);
    bind->address = template_compile(cf, cf->args[0]);
    if (bind->address && bind->address->is_constant && !addr_parse(&addr, cf->args[0]))
        return conf_error(cf, "invalid address \"%.*s\"", STR_ARG(cf->args[0]));
    return bind->address != NULL;
}

bool dial_choose_source(struct dial *dial, struct context *ctx)
{
    struct str text = dial->conf->bind.address ? template_eval(dial->conf->bind.address, ctx) : STR_NULL;

    dial->from = NULL;
    if (!text.len)
        return true;
    struct addr *from = POOL_NEW(ctx->pool, struct addr);

    if (!addr_parse(from, text)) {
        log_error(&ctx->log, LEVEL_ERROR, 0, "invalid local address \"%.*s\"", STR_ARG(text));
        return false;
    }
    dial->from = from;
    return true;
}

static bool set_option(int fd, int level, int name, size_t value)
{
    return setsockopt(fd, level, name, &(int){(int)MIN(value, INT_MAX)}, sizeof(int)) == 0;
}

static bool bind_source(int fd, const struct dial *dial, const struct log *log)
{
    const struct addr *from = dial->from;
    bool is_v6 = from->any.sa_family == AF_INET6;
    char buffer[ADDR_TEXT_SIZE];
    struct text name = TEXT_ON(buffer, NULL);

    if (dial->conf->bind.transparent &&
        !set_option(fd, is_v6 ? SOL_IPV6 : SOL_IP, is_v6 ? IPV6_TRANSPARENT : IP_TRANSPARENT, 1)) {
        log_error(log, LEVEL_CRIT, errno, "setsockopt(IP_TRANSPARENT) failed");
        return false;
    }
    if (addr_port(from))
        set_option(fd, SOL_SOCKET, SO_REUSEADDR, 1);
    else
        set_option(fd, SOL_IP, IP_BIND_ADDRESS_NO_PORT, 1);
    if (bind(fd, &from->any, from->len) == 0)
        return true;
    int error = errno;

    text_addr(&name, from, addr_port(from));
    log_error(log, LEVEL_CRIT, error, "bind(%s) failed", text_str(&name).ptr);
    return false;
}

static const struct addr *first_hop(const struct dial *dial)
{
    return dial->detour ? dial->detour->addr : dial->addr;
}

int dial_socket(const struct dial *dial, int type, const struct log *log)
{
    const struct dial_conf *conf = dial->conf;
    sa_family_t family = first_hop(dial)->any.sa_family;
    int fd = socket(family, type | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);

    if (fd < 0) {
        int error = errno;

        log_error(log, LEVEL_CRIT, error, "socket() failed");
        if (error == EMFILE || error == ENFILE)
            conn_close_spares();
        errno = error;
        return -1;
    }
    if (type == SOCK_STREAM && family != AF_UNIX)
        set_option(fd, IPPROTO_TCP, TCP_NODELAY, 1);
    if (conf->keepalive)
        set_option(fd, SOL_SOCKET, SO_KEEPALIVE, 1);
    if (conf->rcvbuf)
        set_option(fd, SOL_SOCKET, SO_RCVBUF, conf->rcvbuf);
    if (conf->sndbuf)
        set_option(fd, SOL_SOCKET, SO_SNDBUF, conf->sndbuf);
    if (dial->from && family != AF_UNIX && !bind_source(fd, dial, log)) {
        close(fd);
        return -1;
    }
    return fd;
}

struct conn *dial_start(const struct dial *dial, const struct log *log, const struct conn_handler *handler, void *owner)
{
    int fd = dial_socket(dial, SOCK_STREAM, log);

    if (fd < 0)
        return NULL;
    struct conn *conn = conn_connect(fd, first_hop(dial), handler, owner);

    chain_copy(&conn->out, dial->preamble);
    if (WEIR_HAVE_SSL && dial->tls)
        tls_connect(conn, dial->tls, dial->addr);
    if (dial->detour)
        dial->detour->begin(dial->detour, conn);
    return conn;
}

static void add_address(struct text *text, const struct addr *addr)
{
    struct str bytes = addr_bytes(addr);
    const uint16_t head[] = {addr->any.sa_family, addr_port(addr), (uint16_t)bytes.len};

    text_add(text, str_of((const char *)head, sizeof head));
    text_add(text, bytes);
}

struct fingerprint dial_key(const struct dial *dial, uint64_t purpose)
{
    struct fingerprint tls = WEIR_HAVE_SSL && dial->tls ? tls_plan_identity(dial->tls) : (struct fingerprint){0};
    const uint64_t settings[] = {purpose, tls.low, tls.high, dial->preamble.len ? hash_str(dial->preamble) : 0,
                                 dial->detour ? hash_str(dial->detour->request) : 0};
    char buffer[sizeof settings + 3 * (size_t)ADDR_TEXT_SIZE];
    struct text text = TEXT_ON(buffer, NULL);

    text_add(&text, str_of((const char *)settings, sizeof settings));
    add_address(&text, dial->addr);
    if (dial->detour)
        add_address(&text, dial->detour->addr);
    if (dial->from)
        add_address(&text, dial->from);
    return hash_fingerprint(text_str(&text));
}
