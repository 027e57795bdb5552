/* A file that is written under a temporary name beside its final one, and then appears whole, by renaming.
 * All calls block; failures return false with errno set, and leave nothing behind. */
#pragma once

#include <limits.h>
#include <stdbool.h>
#include <sys/types.h>

#define DRAFT_SUFFIX ".draft"

struct draft {
    int fd;
    const char *path; /* the caller's */
    char name[PATH_MAX];
};

/* Starts an empty file. `mode` is applied whatever the umask. */
bool draft_create(struct draft *draft, const char *path, mode_t mode);
/* The same, but this and the next create missing directories. */
bool draft_open(struct draft *draft, const char *path, mode_t mode);
/* Starts with the content of `fd`, a file from file_open_unnamed(): that very file if it can be linked, or a copy. */
bool draft_adopt(struct draft *draft, const char *path, mode_t mode, int fd);

/* Each of these ends the draft. Discarding keeps errno. */
bool draft_publish(struct draft *draft);
void draft_discard(struct draft *draft);

/* Makes a rename or removal of `path` last through a power cut. */
bool draft_sync_directory(const char *path);
