/* Between a fetch's two halves: the one that chooses peers and retries, and the one that runs an exchange. */
#pragma once

#include "http/proxy/fetch.h"

/* Each of these ends the present exchange. */

/* The exchange failed, and has been logged: tries again or fails the fetch. */
void fetch_try_failed(struct fetch *f, enum failure_kind kind);
/* Returns true if *_next_upstream has sent the request on to another peer because of this status. */
bool fetch_retries_status(struct fetch *f, unsigned status);
/* The response is all here. */
void fetch_try_succeeded(struct fetch *f);

void fetch_close_exchange(struct fetch *f);
void fetch_on_timeout(struct timer *timer);
/* Stops what *_limit_rate has going. */
void fetch_stop_meter(struct fetch *f);
