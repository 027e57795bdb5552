/* A syslog destination: RFC 3164 messages over UDP or a unix datagram socket. */
#pragma once

#include "core/conf.h"
#include "core/log.h"

struct syslog_peer;

/* The names of the levels, for syslog's severities and error_log alike. */
extern const struct conf_name log_level_names[];

/* Reads what follows "syslog:". The peer lasts as long as the cycle. Returns NULL after conf_error(). */
struct syslog_peer *syslog_peer_create(struct conf *cf, struct str parameters);

/* Never waits: a message that the socket cannot take now is lost. A `level` of 0 takes the peer's own severity.
 * Any thread may call. Returns false with errno set. */
bool syslog_peer_send(const struct syslog_peer *peer, struct str message, enum log_level level);
