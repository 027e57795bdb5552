/* connection_rate and worker_rate. Guard the calls with WEIR_HAVE_CONNECTION_RATE. */
#pragma once

#include "core/scope.h"
#include "event/conn.h"

/* On a loop: a meter for a new client of `server`, for conn_open_metered(); NULL if no rate applies. */
struct conn_meter *connection_rate_meter(const struct scope *server);

/* The same for a client that has no struct conn. `wake` is deferred a while after an allowance of 0. */
struct rate_meter *rate_meter_create(const struct scope *server, struct defer *wake);
size_t rate_meter_allowance(struct rate_meter *meter, enum conn_direction direction);
/* More than the allowance may be charged, and is paid off later. */
void rate_meter_charge(struct rate_meter *meter, enum conn_direction direction, size_t bytes);
void rate_meter_destroy(struct rate_meter *meter);
