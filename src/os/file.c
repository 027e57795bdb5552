/* File system calls that need a loop or a retry. */
#include "os/file.h"

#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

ssize_t file_read_at(int fd, void *out, size_t len, off_t offset)
{
    size_t done = 0;

    while (done < len) {
        ssize_t got = pread(fd, (char *)out + done, len - done, offset + (off_t)done);

        if (got == 0)
            break;
        if (got > 0)
            done += (size_t)got;
        else if (errno != EINTR)
            return -1;
    }
    return (ssize_t)done;
}

/* A negative offset writes at the file's own position. */
bool file_write_at(int fd, const void *data, size_t len, off_t offset)
{
    for (size_t done = 0; done < len;) {
        const char *next = (const char *)data + done;
        ssize_t put = offset < 0 ? write(fd, next, len - done) : pwrite(fd, next, len - done, offset + (off_t)done);

        if (put >= 0)
            done += (size_t)put;
        else if (errno != EINTR)
            return false;
    }
    return true;
}

bool file_write_all(int fd, const void *data, size_t len)
{
    return file_write_at(fd, data, len, -1);
}

static bool format_path(char out[PATH_MAX], const char *path, const char *suffix)
{
    if (snprintf(out, PATH_MAX, "%s%s", path, suffix) < PATH_MAX)
        return true;
    errno = ENAMETOOLONG;
    return false;
}

mode_t file_directory_mode(mode_t mode)
{
    return mode | (mode & 0444) >> 2;
}

/* The mode is set through a descriptor, since root may be working where another user can put a link instead. */
bool file_make_directory(const char *path, mode_t mode)
{
    int fd = mkdir(path, mode) == 0 ? open(path, O_RDONLY | O_DIRECTORY | O_NOFOLLOW | O_CLOEXEC) : -1;
    if (fd < 0)
        return false;

    struct stat status;
    bool is_set = fstat(fd, &status) == 0 &&
                  ((status.st_mode & ACCESSPERMS) == mode || fchmod(fd, mode | (status.st_mode & S_ISGID)) == 0);
    close(fd);
    return is_set;
}

bool file_make_parents(const char *path, mode_t mode)
{
    char copy[PATH_MAX];

    if (!format_path(copy, path, ""))
        return false;
    for (char *slash = strchr(copy + (copy[0] == '/'), '/'); slash; slash = strchr(slash + 1, '/')) {
        *slash = '\0';
        if (!file_make_directory(copy, mode) && errno != EEXIST)
            return false;
        *slash = '/';
    }
    return true;
}

int file_open_unnamed(const char *directory)
{
    char name[PATH_MAX];
    int fd = open(directory, O_TMPFILE | O_RDWR | O_CLOEXEC, 0600);

    if (fd >= 0 || (errno != EOPNOTSUPP && errno != EISDIR) || !format_path(name, directory, "/weir-XXXXXX"))
        return fd;
    fd = mkostemp(name, O_CLOEXEC);
    if (fd >= 0)
        unlink(name);
    return fd;
}
