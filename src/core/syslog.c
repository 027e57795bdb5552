/* Reads the parameters of a syslog destination, and sends messages to it. */
#include "core/syslog.h"

#include "core/date.h"

#include <errno.h>
#include <sys/uio.h>
#include <unistd.h>

enum { SYSLOG_PORT = 514, MAX_TAG = 32, MAX_MESSAGE = 4096, FACILITY_LOCAL7 = 23 };

struct syslog_peer {
    struct addr addr;
    int fd; /* not connected, so that a collector may come and go */
    unsigned facility;
    enum log_level severity;
    struct str tag;
    struct str hostname; /* absent with "nohostname" */
};

const struct conf_name log_level_names[] = {
    {"emerg", LEVEL_EMERG}, {"alert", LEVEL_ALERT}, {"crit", LEVEL_CRIT},
    {"error", LEVEL_ERROR}, {"warn", LEVEL_WARN},   {"notice", LEVEL_NOTICE},
    {"info", LEVEL_INFO},   {"debug", LEVEL_DEBUG}, {0},
};

static const struct conf_name facilities[] = {
    {"kern", 0},      {"user", 1},    {"mail", 2},    {"daemon", 3},  {"auth", 4},
    {"intern", 5},    {"lpr", 6},     {"news", 7},    {"uucp", 8},    {"clock", 9},
    {"authpriv", 10}, {"ftp", 11},    {"ntp", 12},    {"audit", 13},  {"alert", 14},
    {"cron", 15},     {"local0", 16}, {"local1", 17}, {"local2", 18}, {"local3", 19},
    {"local4", 20},   {"local5", 21}, {"local6", 22}, {"local7", 23}, {0},
};

static bool set_server(struct conf *cf, struct syslog_peer *peer, struct str text)
{
    if (peer->addr.len)
        return conf_error(cf, "duplicate syslog \"server\"");
    struct endpoint endpoint;
    const char *problem = endpoint_parse(&endpoint, text);
    if (problem || endpoint.uri.ptr)
        return conf_error(cf, "%s in syslog server \"%.*s\"", problem ? problem : "invalid host", STR_ARG(text));
    if (endpoint.addr.len && endpoint.addr.any.sa_family == AF_UNIX) {
        peer->addr = endpoint.addr;
        return true;
    }
    addr_array found = conf_resolve(cf, endpoint.host, endpoint.port ? endpoint.port : SYSLOG_PORT);
    if (!found.count)
        return conf_error(cf, "host not found in syslog server \"%.*s\"", STR_ARG(text));
    peer->addr = found.items[0];
    return true;
}

static bool set_tag(struct conf *cf, struct syslog_peer *peer, struct str tag)
{
    if (tag.len > MAX_TAG)
        return conf_error(cf, "syslog tag length exceeds %d", MAX_TAG);
    for (size_t i = 0; i < tag.len; i++) {
        if (!char_is_alpha(tag.ptr[i]) && !char_is_digit(tag.ptr[i]) && tag.ptr[i] != '_')
            return conf_error(cf, "syslog \"tag\" only allows alphanumeric characters and underscore");
    }
    peer->tag = pool_str(cf->pool, tag);
    return true;
}

static bool set_parameter(struct conf *cf, struct syslog_peer *peer, struct str item)
{
    if (str_skip(&item, "server="))
        return set_server(cf, peer, item);
    if (str_skip(&item, "tag="))
        return set_tag(cf, peer, item);
    if (str_skip(&item, "facility=")) {
        const struct conf_name *facility = conf_find_name(facilities, item);
        if (!facility)
            return conf_error(cf, "unknown syslog facility \"%.*s\"", STR_ARG(item));
        peer->facility = facility->value;
    } else if (str_skip(&item, "severity=")) {
        const struct conf_name *severity = conf_find_name(log_level_names, item);
        if (!severity)
            return conf_error(cf, "unknown syslog severity \"%.*s\"", STR_ARG(item));
        peer->severity = severity->value;
    } else if (str_is(item, "nohostname")) {
        peer->hostname = STR_NULL;
    } else {
        return conf_error(cf, "unknown syslog parameter \"%.*s\"", STR_ARG(item));
    }
    return true;
}

static void close_peer(void *data)
{
    const struct syslog_peer *peer = data;
    close(peer->fd);
}

static bool open_peer(struct conf *cf, struct syslog_peer *peer)
{
    if (!peer->addr.len)
        return conf_error(cf, "no syslog server specified");
    if (cf->cycle->options->inspecting)
        return true;
    peer->fd = socket(peer->addr.any.sa_family, SOCK_DGRAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);
    if (peer->fd < 0)
        return conf_error(cf, "socket() for syslog failed (%d: %m)", errno);
    pool_cleanup(cf->pool, close_peer, peer);
    return true;
}

struct syslog_peer *syslog_peer_create(struct conf *cf, struct str parameters)
{
    struct syslog_peer *peer = POOL_NEW(cf->pool, struct syslog_peer);
    *peer = (struct syslog_peer){
        .fd = -1,
        .facility = FACILITY_LOCAL7,
        .severity = LEVEL_INFO,
        .tag = STR("nginx"), /* collectors' rules that were written for the same configuration match on it */
        .hostname = pool_lower(cf->pool, cf->cycle->hostname),
    };
    for (struct str item; str_next_item(&parameters, ',', &item);) {
        if (!set_parameter(cf, peer, item))
            return NULL;
    }
    return open_peer(cf, peer) ? peer : NULL;
}

bool syslog_peer_send(const struct syslog_peer *peer, struct str message, enum log_level level)
{
    char buffer[MAX_MESSAGE + 1];
    struct text packet = TEXT_ON(buffer, NULL);
    text_printf(&packet, "<%u>", peer->facility * 8 + (level ? level : peer->severity) - LEVEL_EMERG);
    text_add(&packet, date_now(DATE_SYSLOG));
    if (peer->hostname.ptr)
        text_printf(&packet, " %s", peer->hostname.ptr);
    text_printf(&packet, " %s: ", peer->tag.ptr);
    text_add(&packet, message);
    return sendto(peer->fd, packet.ptr, packet.len, MSG_NOSIGNAL, &peer->addr.any, peer->addr.len) >= 0;
}
