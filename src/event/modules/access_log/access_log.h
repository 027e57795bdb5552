/* Access logs, for http and stream. */
#pragma once

#include "core/context.h"

/* Writes the logs marked "early" now, instead of in the log phase. */
void access_log_write_early(struct context *ctx);
