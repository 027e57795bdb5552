/* Signals a running master, and carries the outcome of a reload back. */
#include "event/process/remote.h"

#include "core/conf.h"
#include "core/log_control.h"
#include "event/process/load.h"
#include "event/process/pidfile.h"
#include "os/clock.h"
#include "os/random.h"
#include "paths.h"

#include <errno.h>
#include <poll.h>
#include <sys/stat.h>
#include <unistd.h>

enum { ANSWER_SECONDS = 120, CHECK_INTERVAL_MS = 200, BACKLOG = 16, MAX_ANSWER = 64 * 1024 };

static const struct conf_name commands[] = {
    {"reload", SIGHUP}, {"reopen", SIGUSR1}, {"quit", SIGQUIT}, {"stop", SIGTERM}, {0},
};

static struct addr address_of_ticket(int ticket)
{
    struct addr addr = {.local.sun_family = AF_UNIX};
    int len = snprintf(addr.local.sun_path + 1, sizeof(addr.local.sun_path) - 1, "weir-reload-%08x", (unsigned)ticket);
    addr.len = (socklen_t)(offsetof(struct sockaddr_un, sun_path) + 1 + (size_t)len);
    return addr;
}

static struct ucred peer_of(int fd)
{
    struct ucred peer = {.uid = (uid_t)-1};
    socklen_t len = sizeof(peer);
    (void)getsockopt(fd, SOL_SOCKET, SO_PEERCRED, &peer, &len);
    return peer;
}

void remote_answer(int ticket, bool succeeded, struct str transcript)
{
    struct addr addr = address_of_ticket(ticket);
    int fd = socket(AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);
    if (fd < 0)
        return;
    if (connect(fd, &addr.any, addr.len) == 0 && send(fd, succeeded ? "+" : "-", 1, MSG_NOSIGNAL) == 1) {
        /* The transcript quotes the configuration, which others may not be allowed to read. */
        uid_t reader = peer_of(fd).uid;
        if (reader == 0 || reader == geteuid())
            (void)send(fd, transcript.ptr, MIN(transcript.len, MAX_ANSWER), MSG_NOSIGNAL);
    }
    close(fd);
}

PRINTF(1, 2) static int fail(const char *format, ...)
{
    char buffer[2048];
    struct text text = TEXT_ON(buffer, NULL);
    va_list args;
    va_start(args, format);
    text_vprintf(&text, format, args);
    va_end(args);
    (void)fprintf(stderr, "weir: [error] %s\n", text_str(&text).ptr);
    return EXIT_FAILURE;
}

static int print_answer(int fd)
{
    char buffer[4096];
    bool succeeded = read(fd, buffer, 1) == 1 && buffer[0] == '+';
    for (ssize_t len; (len = read(fd, buffer, sizeof(buffer))) > 0;)
        (void)fwrite(buffer, 1, (size_t)len, stderr);
    close(fd);
    if (succeeded)
        return EXIT_SUCCESS;
    (void)fputs("weir: reload failed; the running configuration is unchanged\n", stderr);
    return EXIT_FAILURE;
}

static int await_answer(int listener, pid_t master)
{
    clock_update();
    for (uint64_t deadline = clock_now() + ANSWER_SECONDS * 1000ULL; clock_now() < deadline; clock_update()) {
        bool is_alive = kill(master, 0) == 0;
        (void)poll(&(struct pollfd){listener, POLLIN}, 1, is_alive ? CHECK_INTERVAL_MS : 0);
        int fd = accept4(listener, NULL, NULL, SOCK_CLOEXEC);
        if (fd >= 0 && peer_of(fd).pid == master)
            return print_answer(fd);
        if (fd >= 0)
            close(fd);
        else if (!is_alive)
            return fail("master process %d ended before it answered", master);
    }
    return fail("master process %d has not answered for %d seconds; see the error log", master, ANSWER_SECONDS);
}

/* Abstract sockets do not reach across network namespaces. */
static bool is_in_other_network(pid_t master)
{
    char path[64];
    (void)snprintf(path, sizeof(path), "/proc/%d/ns/net", master);
    struct stat own;
    struct stat theirs;
    return stat("/proc/self/ns/net", &own) == 0 && stat(path, &theirs) == 0 && own.st_ino != theirs.st_ino;
}

static int reload_and_wait(pid_t master)
{
    int ticket;
    random_bytes(&ticket, sizeof(ticket));
    struct addr addr = address_of_ticket(ticket);
    int listener = socket(AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);
    if (listener < 0)
        return fail("socket() failed (%d: %m)", errno);
    int status;
    if (bind(listener, &addr.any, addr.len) != 0 || listen(listener, BACKLOG) != 0)
        status = fail("listening for the master's answer failed (%d: %m)", errno);
    else if (sigqueue(master, SIGNAL_RELOAD_AND_ANSWER, (union sigval){.sival_int = ticket}) != 0)
        status = fail("kill(%d, %d) failed (%d: %m)", master, SIGHUP, errno);
    else
        status = await_answer(listener, master);
    close(listener);
    return status;
}

/* They may be why the pid file was not found. */
static void print_configuration_errors(const struct cycle_options *options, struct pool *pool)
{
    struct text transcript = TEXT_IN(pool);
    struct text cause = TEXT_IN(pool);
    log_set_startup(-1);
    struct cycle *cycle = load_configuration(options, NULL, &transcript, &cause);
    if (cycle)
        cycle_destroy(cycle);
    else
        (void)fputs(text_str(&transcript).ptr, stderr);
}

static int signal_master(const struct cycle_options *options, struct pool *pool, int number)
{
    struct str path = cycle_peek(options, "pid", pool);
    if (!path.ptr)
        path = STR(WEIR_PID_PATH);
    if (path.ptr[0] != '/')
        path = pool_join(pool, str_c(options->prefix), path);
    pid_t master = pidfile_read(path.ptr);
    if (master < 0) {
        int error = errno;
        print_configuration_errors(options, pool);
        return fail("open() \"%s\" failed (%d: %s)", path.ptr, error, strerror(error));
    }
    if (master == 0)
        return fail("invalid PID number in \"%s\"", path.ptr);
    if (number == SIGHUP && !is_in_other_network(master))
        return reload_and_wait(master);
    if (kill(master, number) != 0)
        return fail("kill(%d, %d) failed (%d: %m)", master, number, errno);
    if (number == SIGHUP)
        (void)fputs("weir: [warn] the master is in another network namespace; the error log has the outcome\n", stderr);
    return EXIT_SUCCESS;
}

int remote_command(const struct cycle_options *options, const char *name)
{
    const struct conf_name *command = conf_find_name(commands, str_c(name));
    if (!command) {
        (void)fprintf(stderr, "weir: invalid option: \"-s %s\", expected reload, reopen, quit or stop\n", name);
        return EXIT_FAILURE;
    }
    struct pool *pool = pool_create();
    int status = signal_master(options, pool, (int)command->value);
    pool_destroy(pool);
    return status;
}
