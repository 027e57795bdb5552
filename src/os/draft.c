/* Files that appear whole. */
#include "os/draft.h"
#include "os/file.h"
#include "os/random.h"

#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <stdio.h>
#include <string.h>
#include <sys/sendfile.h>
#include <sys/stat.h>
#include <unistd.h>

static bool choose_name(struct draft *draft, const char *path)
{
    const char *slash = strrchr(path, '/');
    int directory_len = slash ? (int)(slash + 1 - path) : 0;

    draft->fd = -1;
    draft->path = path;
    if (snprintf(draft->name, PATH_MAX, "%.*s.%016" PRIx64 DRAFT_SUFFIX, directory_len, path, random_fast()) < PATH_MAX)
        return true;
    errno = ENAMETOOLONG;
    return false;
}

static bool make_directories(const char *name, mode_t file_mode)
{
    return file_make_parents(name, file_directory_mode(file_mode) | S_IRWXU);
}

static bool set_mode(struct draft *draft, mode_t mode)
{
    if (draft->fd >= 0 && fchmod(draft->fd, mode) == 0)
        return true;
    draft_discard(draft);
    return false;
}

bool draft_create(struct draft *draft, const char *path, mode_t mode)
{
    if (!choose_name(draft, path))
        return false;
    draft->fd = open(draft->name, O_WRONLY | O_CREAT | O_EXCL | O_CLOEXEC, 0600);
    return draft->fd >= 0 && set_mode(draft, mode);
}

bool draft_open(struct draft *draft, const char *path, mode_t mode)
{
    return draft_create(draft, path, mode) ||
           (errno == ENOENT && make_directories(draft->name, mode) && draft_create(draft, path, mode));
}

static bool link_file(const struct draft *draft, int fd)
{
    char source[32];

    return snprintf(source, sizeof source, "/proc/self/fd/%d", fd) > 0 &&
           linkat(AT_FDCWD, source, AT_FDCWD, draft->name, AT_SYMLINK_FOLLOW) == 0;
}

static bool copy_file(struct draft *draft, int fd)
{
    off_t offset = 0;

    for (ssize_t copied; (copied = sendfile(draft->fd, fd, &offset, INT_MAX));) {
        if (copied < 0 && errno != EINTR) {
            draft_discard(draft);
            return false;
        }
    }
    return true;
}

bool draft_adopt(struct draft *draft, const char *path, mode_t mode, int fd)
{
    if (!choose_name(draft, path))
        return false;
    if (!link_file(draft, fd) && !(errno == ENOENT && make_directories(draft->name, mode) && link_file(draft, fd)))
        return draft_open(draft, path, mode) && copy_file(draft, fd);
    draft->fd = fcntl(fd, F_DUPFD_CLOEXEC, 0);
    return set_mode(draft, mode);
}

bool draft_publish(struct draft *draft)
{
    if (rename(draft->name, draft->path) < 0) {
        draft_discard(draft);
        return false;
    }
    close(draft->fd);
    return true;
}

void draft_discard(struct draft *draft)
{
    int error = errno;

    if (draft->fd >= 0)
        close(draft->fd);
    unlink(draft->name);
    errno = error;
}

bool draft_sync_directory(const char *path)
{
    char directory[PATH_MAX];
    const char *slash = strrchr(path, '/');

    if (snprintf(directory, sizeof directory, "%.*s.", slash ? (int)(slash + 1 - path) : 0, path) < 0)
        return false;
    int fd = open(directory, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    if (fd < 0)
        return false;
    int error = fsync(fd) == 0 ? 0 : errno;

    close(fd);
    errno = error;
    return !error || error == EINVAL;
}
