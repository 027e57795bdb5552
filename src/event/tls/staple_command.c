/* Runs `ssl_stapling_command` on a pool thread, with the interface of nghttpx's fetch-ocsp-response. */
#include "event/tls/ocsp.h"
#include "event/tls/staple.h"

#include <errno.h>
#include <fcntl.h>
#include <poll.h>
#include <signal.h>
#include <spawn.h>
#include <sys/wait.h>
#include <unistd.h>

#define TIMEOUT_MS 30000
#define POLL_MS 20

/* In a process group of its own, with no signal blocked or ignored. Returns an errno value. */
static int spawn(pid_t *child, const char *command, const char *certificate, int output)
{
    char *arguments[] = {(char *)command, (char *)certificate, NULL};
    posix_spawn_file_actions_t files;
    posix_spawnattr_t attributes;
    sigset_t signals;
    posix_spawn_file_actions_init(&files);
    posix_spawn_file_actions_adddup2(&files, output, STDOUT_FILENO);
    posix_spawn_file_actions_addopen(&files, STDIN_FILENO, "/dev/null", O_RDONLY, 0);
    posix_spawn_file_actions_addclosefrom_np(&files, STDERR_FILENO + 1);
    posix_spawnattr_init(&attributes);
    posix_spawnattr_setflags(&attributes, POSIX_SPAWN_SETPGROUP | POSIX_SPAWN_SETSIGMASK | POSIX_SPAWN_SETSIGDEF);
    sigemptyset(&signals);
    posix_spawnattr_setsigmask(&attributes, &signals);
    sigfillset(&signals);
    posix_spawnattr_setsigdefault(&attributes, &signals);
    int error = posix_spawn(child, command, &files, &attributes, arguments, environ);
    posix_spawnattr_destroy(&attributes);
    posix_spawn_file_actions_destroy(&files);
    return error;
}

/* Collects the output, and then waits for the exit. Returns NULL, or why the command must be killed. */
static const char *attend(pid_t child, int fd, const atomic_bool *shall_stop, struct text *output, int *status)
{
    struct pollfd pipe_end = {.fd = fd, .events = POLLIN};
    clock_update();
    for (uint64_t deadline = clock_now() + TIMEOUT_MS; clock_now() < deadline && !*shall_stop; clock_update()) {
        if (pipe_end.fd < 0 && waitpid(child, status, WNOHANG) != 0)
            return NULL;
        if (poll(&pipe_end, 1, POLL_MS) <= 0)
            continue;
        char buffer[4096];
        ssize_t len = read(fd, buffer, sizeof(buffer));
        if (len > 0)
            text_add(output, str_of(buffer, (size_t)len));
        else
            pipe_end.fd = -1;
        if (output->len > OCSP_MAX_RESPONSE)
            return "the command printed too much";
    }
    return "the command timed out";
}

int staple_run_command(const char *command, const char *certificate, const atomic_bool *shall_stop, struct text *output,
                       struct text *problem)
{
    int ends[2] = {-1, -1};
    int status = 0;
    pid_t child = 0;
    int error = pipe2(ends, O_CLOEXEC) < 0 ? errno : spawn(&child, command, certificate, ends[1]);
    if (ends[1] >= 0)
        close(ends[1]);
    const char *offence = error ? NULL : attend(child, ends[0], shall_stop, output, &status);
    if (ends[0] >= 0)
        close(ends[0]);
    if (error) {
        text_printf(problem, "the command cannot be run (%d: %s)", error, strerror(error));
    } else if (offence) {
        kill(-child, SIGKILL);
        waitpid(child, &status, 0);
        text_add(problem, str_c(offence));
    } else if (WIFSIGNALED(status)) {
        text_printf(problem, "the command exited on signal %d", WTERMSIG(status));
    }
    return problem->len ? -1 : WEXITSTATUS(status);
}
