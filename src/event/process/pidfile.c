/* Writes, reads and removes the pid file. */
#include "event/process/pidfile.h"

#include "core/text.h"
#include "os/draft.h"
#include "os/file.h"

#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <stdio.h>
#include <sys/stat.h>
#include <unistd.h>

static bool write_pid(int fd)
{
    return dprintf(fd, "%d\n", getpid()) > 0;
}

static bool replace_file(const char *path)
{
    struct draft draft;
    if (!draft_create(&draft, path, 0644))
        return false;
    if (write_pid(draft.fd))
        return draft_publish(&draft);
    draft_discard(&draft);
    return false;
}

bool pidfile_write(const char *path)
{
    struct stat status;
    if ((lstat(path, &status) != 0 || S_ISREG(status.st_mode)) && replace_file(path))
        return true;

    /* A device such as /dev/null, or a file that is writable in a directory that is not. */
    int fd = open(path, O_WRONLY | O_CREAT | O_TRUNC | O_CLOEXEC, 0644);
    if (fd < 0)
        return false;
    bool written = write_pid(fd);
    return close(fd) == 0 && written;
}

bool pidfile_is_same(const char *a, const char *b)
{
    struct stat first;
    struct stat second;
    return strcmp(a, b) == 0 || (stat(a, &first) == 0 && stat(b, &second) == 0 && first.st_dev == second.st_dev &&
                                 first.st_ino == second.st_ino);
}

bool pidfile_is_writable(const char *path)
{
    if (access(path, W_OK) == 0)
        return true;
    char buffer[PATH_MAX];
    struct text directory = TEXT_ON(buffer, NULL);
    text_add(&directory, str_take(str_c(path), (size_t)(str_rfind_char(str_c(path), '/') + 1)));
    return access(text_str(&directory).ptr, W_OK | X_OK) == 0;
}

pid_t pidfile_read(const char *path)
{
    int fd = open(path, O_RDONLY | O_CLOEXEC | O_NONBLOCK);
    if (fd < 0)
        return -1;
    char buffer[32];
    ssize_t len = file_read_at(fd, buffer, sizeof(buffer), 0);
    close(fd);
    if (len < 0)
        return -1;
    struct str content = str_of(buffer, (size_t)len);
    int64_t pid = str_to_number(str_cut(&content, '\n'));
    return pid > 0 && pid <= INT_MAX ? (pid_t)pid : 0;
}

void pidfile_remove(const char *path)
{
    if (pidfile_read(path) == getpid())
        unlink(path);
}
