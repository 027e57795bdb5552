/* Finding the end of an HTTP/1 line. */
#pragma once

#include "core/str.h"

/* The offset of the first CR, LF or NUL, or the length. It uses the best scanner that the processor has. */
extern size_t (*h1_scan)(struct str data);

size_t h1_scan_portably(struct str data);
