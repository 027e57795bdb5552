/* nghttp2's allocator: its many small, short-lived objects come from the calling loop's free lists. */
#pragma once

#include <nghttp2/nghttp2.h>

extern nghttp2_mem h2_memory;

/* Frees what this thread keeps for reuse, and keeps nothing from now on. */
void h2_memory_thread_end(void);
