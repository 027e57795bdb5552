/* Writing, copying, moving and removing files and whole directories. All block, so call them on the work pool.
 * They return 0 or an errno value, and follow no symbolic link inside a directory. Paths have no final slash. */
#pragma once

#include "core/chain.h"

int tree_make_directory(const char *path, mode_t file_mode);

/* Replaces `path` in one step, once all of `content` is written. `modified` may be -1, for now. It only reads
 * the chain, which holds no pipe. */
int tree_write_file(const char *path, const struct chain *content, mode_t mode, time_t modified);

/* Copies regular files, with their times, and directories. A `from` that is a link to a file is followed. */
int tree_copy(const char *from, const char *to, mode_t file_mode);
int tree_move(const char *from, const char *to, mode_t file_mode);
int tree_remove(const char *path);
