/* The `state` directive: a group's live edits, kept in a file. docs/api.md describes the format. */
#pragma once

#include "upstream/server.h"

/* Changes the group's servers, and returns whether it did. */
typedef bool group_editor(const struct upstream *group, void *data);

/* Runs `edit`, with no other edit in between, and has the result on disk if the group has a state file. Returns
 * absent, or in `pool` why the file could not be written; then the servers are as before. It blocks, so no loop may
 * call it. */
struct str group_edit(const struct upstream *group, group_editor *edit, void *data, struct pool *pool);
