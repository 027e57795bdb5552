/* connection_rate and worker_rate. Guard the call with WEIR_HAVE_CONNECTION_RATE. */
#pragma once

#include "core/scope.h"
#include "event/conn.h"

/* On a loop: a meter for a new client of `server`, for conn_open_metered(); NULL if no rate applies. */
struct conn_meter *connection_rate_meter(const struct scope *server);
