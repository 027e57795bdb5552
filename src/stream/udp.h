/* Serves the stream block's UDP addresses: a session for each client address. All of it is per loop. */
#pragma once

#include "stream/session.h"

extern const struct service stream_udp_service;

/* Sends the client a datagram, and counts it. One that the kernel has no room for is lost. */
void stream_udp_send(struct stream_session *s, struct str data);
/* The client's next datagram begins another session; this one may still answer. */
void stream_udp_unbind(struct stream_session *s);
/* For stream_end(). */
void stream_udp_leave(struct stream_session *s);
