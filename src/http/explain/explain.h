/* weir --explain: what a configuration does with one request. */
#pragma once

#include "core/cycle.h"

/* Takes "URL [-X METHOD] [-H HEADER]... [--from ADDRESS]", and returns the exit status. It makes the calling thread
 * a loop for a while, so nothing else may be running. */
int explain_command(const struct cycle_options *options, const str_array *operands);
