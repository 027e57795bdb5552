/* When a cache's directories last changed, as each loop saw them at most a second ago. A directory that has not
 * changed has lost no file, which spares most entries a stat() of their own. */
#pragma once

#include "http/cache/disk.h"

/* Whether the directory of `path`, the entry's file, has been left alone since clock_now() was `seen`. */
bool folder_is_quiet(const struct cache_zone *zone, const struct cache_digest *digest, const char *path, uint64_t seen);

void folders_loop_end(void);
