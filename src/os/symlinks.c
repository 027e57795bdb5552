/* Opening a file while refusing symbolic links in its path. */
#include "os/symlinks.h"

#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#define DIRECTORY_FLAGS (O_PATH | O_DIRECTORY | O_CLOEXEC)

static void close_keeping_errno(int fd)
{
    int error = errno;
    close(fd);
    errno = error;
}

/* It opens first and compares afterwards, so that swapping the link in between gains nothing. */
static int open_if_same_owner(int directory, const char *name, int flags)
{
    int fd = openat(directory, name, flags);
    if (fd < 0)
        return -1;
    struct stat link, target;
    if (fstatat(directory, name, &link, AT_SYMLINK_NOFOLLOW) == 0 && fstat(fd, &target) == 0) {
        if (link.st_uid == target.st_uid)
            return fd;
        errno = ELOOP;
    }
    close_keeping_errno(fd);
    return -1;
}

/* Closes `directory`. */
static int step_into(int directory, const char *name, int flags, enum symlink_rule rule)
{
    int fd = rule == SYMLINKS_REFUSED ? openat(directory, name, flags | O_NOFOLLOW)
                                      : open_if_same_owner(directory, name, flags);
    close_keeping_errno(directory);
    return fd;
}

int open_checking_symlinks(const char *path, int flags, enum symlink_rule rule, size_t trusted)
{
    size_t len = strlen(path);
    if (rule == SYMLINKS_FOLLOWED || trusted >= len)
        return open(path, flags);
    char names[PATH_MAX];
    if (len >= sizeof(names)) {
        errno = ENAMETOOLONG;
        return -1;
    }
    memcpy(names, path, trusted);
    names[trusted] = '\0';
    int fd = open(trusted ? names : "/", DIRECTORY_FLAGS);

    memcpy(names, path, len + 1);
    char *name = names + trusted;
    for (char *slash; fd >= 0 && (slash = strchr(name, '/')); name = slash + 1) {
        *slash = '\0';
        if (*name)
            fd = step_into(fd, name, DIRECTORY_FLAGS, rule);
    }
    return fd < 0 ? -1 : step_into(fd, *name ? name : ".", flags, rule);
}
