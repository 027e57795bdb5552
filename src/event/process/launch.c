/* Puts the master in the background, and passes its sockets to a new binary. */
#include "event/process/launch.h"

#include "core/log.h"
#include "event/listen/sockets.h"
#include "event/process/worker_setup.h"
#include "os/file.h"

#include <errno.h>
#include <fcntl.h>
#include <unistd.h>

/* "3;4;": the descriptors of the listening sockets. Later binaries must go on reading it. */
#define SOCKETS_VARIABLE "WEIR_SOCKETS"

static bool is_successor;
static pid_t predecessor;
static int foreground = -1; /* a pipe to the process that waits there */

bool launch_inherit(void)
{
    const char *list = getenv(SOCKETS_VARIABLE);
    if (!list)
        return true;
    is_successor = true;
    predecessor = getppid();
    bool inherited = sockets_inherit(str_c(list));
    unsetenv(SOCKETS_VARIABLE);
    return inherited;
}

bool launch_is_successor(void)
{
    return is_successor;
}

bool launch_predecessor_lives(void)
{
    return is_successor && getppid() == predecessor;
}

pid_t launch_successor(char *const *argv, const struct cycle *cycle)
{
    pid_t pid = fork();
    if (pid != 0)
        return pid;
    struct text list = TEXT_IN(pool_create());
    sockets_bequeath(&list);
    worker_apply_env(cycle);
    setenv(SOCKETS_VARIABLE, text_str(&list).ptr, 1);
    execvp(argv[0], argv);
    log_error(NULL, LEVEL_ALERT, errno, "execve() of \"%s\" as the new binary failed", argv[0]);
    _exit(EXIT_FAILURE);
}

/* A single NUL means that the master is listening; anything else is for the user to read. */
static _Noreturn void relay_outcome(int pipe)
{
    char buffer[4096];
    bool has_spoken = false;
    for (ssize_t len; (len = read(pipe, buffer, sizeof(buffer))) > 0; has_spoken = true) {
        if (buffer[0] == '\0')
            _exit(EXIT_SUCCESS);
        (void)file_write_all(STDERR_FILENO, buffer, (size_t)len);
    }
    if (!has_spoken)
        (void)fputs("weir: [emerg] the master process ended before it was listening\n", stderr);
    _exit(EXIT_FAILURE);
}

bool launch_daemon(void)
{
    int ends[2];
    if (pipe2(ends, O_CLOEXEC) != 0)
        return false;
    pid_t pid = fork();
    close(ends[pid == 0 ? 0 : 1]);
    if (pid > 0)
        relay_outcome(ends[0]);
    if (pid < 0) {
        close(ends[0]);
        return false;
    }
    foreground = ends[1];
    int null = open("/dev/null", O_RDWR | O_CLOEXEC);
    if (null < 0)
        return false;
    bool detached = setsid() >= 0 && dup2(null, STDIN_FILENO) >= 0 && dup2(null, STDOUT_FILENO) >= 0;
    close(null);
    return detached;
}

void launch_finish(struct str failure)
{
    if (foreground < 0)
        (void)file_write_all(STDERR_FILENO, failure.ptr, failure.len);
    else
        (void)file_write_all(foreground, failure.len ? failure.ptr : "", MAX(failure.len, 1));
    launch_forget();
}

void launch_forget(void)
{
    if (foreground >= 0)
        close(foreground);
    foreground = -1;
}
