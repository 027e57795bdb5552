/* What HTTP/1's server side offers beyond the transport interface. */
#pragma once

#include "event/conn.h"
#include "http/request.h"

/* The Connection, Keep-Alive or Transfer-Encoding value that went with the response head; else absent. */
struct str h1_sent_field(const struct http_request *r, enum field_id id);

/* For a change of protocol: ends an HTTP/1 request that has no body and no response, without logging it. The caller
 * gets the connection, with its unread input, and the connection's reference to r->ctx.client. It must set the
 * handler and the client's `notify` at once. Returns NULL if the request is not such a one. */
struct conn *h1_hand_over(struct http_request *r);
