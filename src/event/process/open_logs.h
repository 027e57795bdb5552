/* The master's list of the log files that workers may have open, those of replaced cycles included. */
#pragma once

#include "core/bundle.h"
#include "core/cycle.h"

void open_logs_add(struct cycle *cycle);
/* Drops the files that only cycles before `generation` had. */
void open_logs_retire(uint64_t generation);
/* Opens them all afresh, into a bundle for logfiles_reopen() that the caller destroys. */
struct bundle *open_logs_reopen(void);
