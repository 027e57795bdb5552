/* Finding locations that no request can reach. At load time. */
#pragma once

#include "core/conf.h"

/* Warns about those of the locations that stand directly in `block`. It reports only what is certain. */
void warn_of_unreachable_locations(struct conf *cf, const struct scope *block);
