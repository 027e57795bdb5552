/* Writes, reads and removes the pid file. */
#include "event/process/pidfile.h"

#include "core/text.h"
#include "os/file.h"

#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <stdio.h>
#include <sys/stat.h>
#include <unistd.h>

static bool write_pid(const char *path, int flags)
{
    int fd = open(path, O_WRONLY | O_CREAT | O_CLOEXEC | flags, 0644);
    if (fd < 0)
        return false;
    bool written = dprintf(fd, "%d\n", getpid()) > 0;
    return close(fd) == 0 && written;
}

bool pidfile_write(const char *path)
{
    char buffer[PATH_MAX];
    struct text temporary = TEXT_ON(buffer, NULL);
    text_printf(&temporary, "%s.%d", path, getpid());
    struct stat status;
    bool is_replaceable = lstat(path, &status) != 0 || S_ISREG(status.st_mode);
    if (is_replaceable && !temporary.truncated) {
        if (write_pid(text_str(&temporary).ptr, O_EXCL) && rename(temporary.ptr, path) == 0)
            return true;
        unlink(temporary.ptr);
    }
    /* A device such as /dev/null, or a file that is writable in a directory that is not. */
    return write_pid(path, O_TRUNC);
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
