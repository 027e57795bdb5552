/* The $upstream_* variables that tell of a request's or session's tries. */
#pragma once

#include "core/variable.h"

extern const struct variable upstream_variables[];
