/* Opening a file while refusing symbolic links in its path. Any thread may call. */
#pragma once

#include <stddef.h>

enum symlink_rule { SYMLINKS_FOLLOWED, SYMLINKS_REFUSED, SYMLINKS_OF_SAME_OWNER };

/* As open(). The first `trusted` bytes of `path`, which end at a slash, are not checked. A refused link is ELOOP,
 * or ENOTDIR where a directory should be. */
int open_checking_symlinks(const char *path, int flags, enum symlink_rule rule, size_t trusted);
