/* The events module: the I/O engine, and limits on accepting connections. */
#include "config.h"
#include "event/loop.h"
#include "event/process.h"

static bool set_events(struct conf *cf, void *field)
{
    (void)field;
    conf_inline_block(cf, IN_EVENTS);
    return true;
}

static bool add_debugged(struct conf *cf, void *field)
{
    return networks_add(cf, field, cf->args[0]) ||
           conf_error(cf, "host not found in debug_connection \"%s\"", cf->args[0].ptr);
}

static const struct conf_name engines[] = {
    {"auto", ENGINE_AUTO},
    {"epoll", ENGINE_EPOLL},
#if WEIR_HAVE_LIBURING
    {"io_uring", ENGINE_URING},
#endif
    {0},
};

static const struct directive directives[] = {
    {"events", IN_MAIN, CONF_ACTION(set_events, 0, 0, "{ ... }", CONF_BLOCK), NULL,
     "Holds the settings for accepting connections."},
    {"use", IN_EVENTS, CONF_ENUM(struct events_conf, engine, engines), "auto",
     "The I/O engine. auto takes io_uring where the kernel allows it, and otherwise epoll."},
    {"worker_connections", IN_EVENTS, CONF_RANGE(struct events_conf, connections, 1, INT32_MAX), "512",
     "How many clients each loop serves at once. At the limit, the longest idle one makes way for a new one."},
    {"accept_error_delay", IN_EVENTS, CONF_MSEC(struct events_conf, accept_error_delay), "500ms",
     "How long a listener rests after accepting has failed, as it does when descriptors run out."},
    {"debug_connection", IN_EVENTS,
     CONF_CUSTOM(struct events_conf, debugged, add_debugged, 1, 1, "address | CIDR | unix:", CONF_REPEAT), NULL,
     "Log messages of every level about these clients, whatever error_log's level is."},
    {0},
};

static const char *const inert_directives[] = {
    "accept_mutex", "accept_mutex_delay", "epoll_events", "multi_accept", "worker_aio_requests", NULL,
};

const struct module events_module = {
    .name = "events",
    .directives = directives,
    .inert_directives = inert_directives,
    .conf_size = sizeof(struct events_conf),
};
