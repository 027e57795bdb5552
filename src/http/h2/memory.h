/* nghttp2's allocator: its many small, short-lived objects come from the calling loop's free lists. */
#pragma once

#include <nghttp2/nghttp2.h>

extern nghttp2_mem h2_memory;
