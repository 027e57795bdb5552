/* The master: keeps a worker running on the last good cycle, and obeys signals. */
#include "event/process/master.h"

#include "core/log.h"
#include "core/log_control.h"
#include "core/version.h"
#include "event/listen/sockets.h"
#include "event/process/load.h"
#include "event/process/master_state.h"
#include "event/process/open_logs.h"
#include "event/process/pidfile.h"
#include "event/process/remote.h"
#include "os/clock.h"
#include "os/notify.h"
#include "os/title.h"

#include <errno.h>
#include <limits.h>
#include <malloc.h>
#include <poll.h>
#include <sys/resource.h>
#include <sys/signalfd.h>
#include <sys/wait.h>
#include <unistd.h>

enum {
    STABLE_MS = 1000,  /* a worker that lasts this long was not crashing at its start */
    FREE_RESTARTS = 5, /* this many in a row come without delay */
    FIRST_DELAY_MS = 100,
    LONGEST_DELAY_MS = 5000,
    STOP_PATIENCE_MS = 5000,
    MAX_WATCHED = 256,
};

struct master master = {.signals = -1};

/* Where the pid file is while a new binary has its usual name. */
static const char *old_pid_path(void)
{
    static char path[PATH_MAX];
    (void)snprintf(path, sizeof(path), "%s.oldbin", pid_path(master.cycle));
    return path;
}

static void tell_all(enum note_kind kind, const struct bundle *bundle)
{
    LIST_FOR(child, &master.children, struct child, link)
        child_tell(child, kind, STR_NULL, bundle);
}

static void forget_master(struct cycle *kept)
{
    log_set_main(kept);
    if (master.cycle != kept)
        cycle_destroy(master.cycle);
    LIST_FOR(child, &master.children, struct child, link)
        child_free(child);
    close(master.signals);
    sockets_settle(NULL, false);
    open_logs_retire(UINT64_MAX);
    launch_forget();
}

/* Dismisses the oldest workers beyond max_draining_cycles. */
static void limit_draining_workers(const struct cycle *cycle)
{
    int64_t most = core_conf(cycle->root)->max_draining_cycles;
    int64_t excess = -most;
    LIST_FOR(child, &master.children, struct child, link)
        excess += child->is_dismissed;
    LIST_FOR(child, &master.children, struct child, link) {
        if (most && child->is_dismissed && excess-- > 0)
            child_tell(child, NOTE_STOP, STR_NULL, NULL);
    }
}

bool master_start_worker(struct cycle *cycle, struct text *why)
{
    struct child *child = child_start(master.options, cycle, master.is_single, forget_master, why);
    if (!child)
        return false;
    if (master.worker)
        child_dismiss(master.worker);
    master.worker = child;
    master.restart_at = 0;
    master.is_paused = false;
    list_append(&master.children, &child->link);
    limit_draining_workers(cycle);
    return true;
}

static void plan_restart(bool was_stable)
{
    master.quick_exits = was_stable ? 0 : master.quick_exits + 1;
    uint64_t delay = 0;
    if (master.quick_exits > FREE_RESTARTS) {
        delay = MIN((uint64_t)FIRST_DELAY_MS << MIN(master.quick_exits - FREE_RESTARTS - 1, 16), LONGEST_DELAY_MS);
        log_error(NULL, LEVEL_ERROR, 0, "the worker keeps ending; starting another in %ju ms", (uintmax_t)delay);
    }
    master.restart_at = clock_now() + delay;
}

static void restart_worker(void)
{
    char buffer[RELOAD_ERROR_SIZE];
    struct text why = TEXT_ON(buffer, NULL);
    if (master_start_worker(master.cycle, &why))
        return;
    log_error(NULL, LEVEL_ALERT, 0, "%s", text_str(&why).ptr);
    plan_restart(false);
}

bool master_write_pid(const struct cycle *cycle, struct text *why)
{
    if (pidfile_write(pid_path(cycle)))
        return true;
    text_printf(why, "open() \"%s\" failed (%d: %m)", pid_path(cycle), errno);
    return false;
}

static void retire_logs(void)
{
    uint64_t oldest = master.cycle->generation;
    LIST_FOR(child, &master.children, struct child, link)
        oldest = MIN(oldest, child->oldest_generation);
    open_logs_retire(oldest);
}

static void reopen_logs(void)
{
    struct bundle *fresh = open_logs_reopen();
    logfiles_reopen(master.cycle, fresh);
    tell_all(NOTE_REOPEN, fresh);
    bundle_destroy(fresh);
}

static void shut_down(bool gracefully)
{
    /* The service goes on in the other master. */
    if (!master.is_ending && master_is_alone())
        notify_stopping();
    master.is_ending = true;
    master.worker = NULL;
    master.restart_at = 0;
    listen_close_sockets(master.cycle);
    sockets_settle(NULL, master_is_alone());
    tell_all(gracefully ? NOTE_QUIT : NOTE_STOP, NULL);
    if (!gracefully && !master.kill_at)
        master.kill_at = clock_now() + STOP_PATIENCE_MS;
}

/* A terminal sends SIGWINCH when its window is resized, so a master in the foreground mostly ignores it. */
static void pause_worker(void)
{
    if (master.is_single || (!master.is_daemon && !master.successor))
        return;
    master.is_paused = true;
    master.restart_at = 0;
    if (master.worker)
        child_dismiss(master.worker);
    master.worker = NULL;
    log_error(NULL, LEVEL_NOTICE, 0, "stop accepting connections");
}

static void restore_pid_file(void)
{
    if (rename(old_pid_path(), pid_path(master.cycle)) != 0)
        log_error(NULL, LEVEL_ALERT, errno, "rename() of \"%s\" back failed", old_pid_path());
}

static const char *obstacle_to_upgrade(void)
{
    if (master.is_ending)
        return "weir is shutting down";
    if (!master_is_alone())
        return "the old or the new binary's process must end first";
    if (master.is_single)
        return "it needs \"master_process on\"";
    return getpid() == 1 ? "the first process of a container cannot be replaced" : NULL;
}

static void upgrade(void)
{
    const char *obstacle = obstacle_to_upgrade();
    if (obstacle) {
        log_error(NULL, LEVEL_CRIT, 0, "the changing binary signal is ignored: %s", obstacle);
        return;
    }
    bool has_file = pidfile_read(pid_path(master.cycle)) == getpid();
    if (!has_file || rename(pid_path(master.cycle), old_pid_path()) != 0) {
        log_error(NULL, LEVEL_CRIT, has_file ? errno : 0, "the changing binary signal is ignored: \"%s\" %s",
                  pid_path(master.cycle), has_file ? "cannot be renamed" : "does not name this process");
        return;
    }
    pid_t successor = launch_successor(master.argv, master.cycle);
    if (successor < 0) {
        log_error(NULL, LEVEL_ALERT, errno, "fork() for the new binary failed");
        restore_pid_file();
        return;
    }
    master.successor = successor;
    log_error(NULL, LEVEL_NOTICE, 0, "start new binary process %d", successor);
}

static void log_exit(const char *role, pid_t pid, int status)
{
    if (WIFSIGNALED(status))
        log_error(NULL, LEVEL_ALERT, 0, "%s %d exited on signal %d%s", role, pid, WTERMSIG(status),
                  WCOREDUMP(status) ? " (core dumped)" : "");
    else
        log_error(NULL, WEXITSTATUS(status) ? LEVEL_ALERT : LEVEL_NOTICE, 0, "%s %d exited with code %d", role, pid,
                  WEXITSTATUS(status));
}

static void lose_successor(void)
{
    master.successor = 0;
    if (master.is_ending)
        return;
    restore_pid_file();
    notify_ready();
    if (master.is_paused)
        master.restart_at = clock_now();
}

static void lose_worker(void)
{
    bool was_stable = clock_now() - master.worker->started >= STABLE_MS;
    master.worker = NULL;
    if (master.is_single)
        shut_down(false);
    else
        plan_restart(was_stable);
}

static void lose_child(struct child *child)
{
    if (child == master.worker)
        lose_worker();
    child_free(child);
    retire_logs();
}

/* As a container's first process, the master also collects orphans. Without a master, children are the worker's. */
static void collect_children(void)
{
    int status;
    for (pid_t pid; !master.is_single && (pid = waitpid(-1, &status, WNOHANG)) > 0;) {
        if (pid == master.successor) {
            log_exit("new binary process", pid, status);
            lose_successor();
        }
        LIST_FOR(child, &master.children, struct child, link) {
            if (child->pid == pid) {
                log_exit("worker process", pid, status);
                lose_child(child);
            }
        }
    }
}

static void announce(const struct signalfd_siginfo *info, int number, const char *action)
{
    log_error(NULL, LEVEL_NOTICE, 0, "signal %d (SIG%s) received from %u, %s", number, sigabbrev_np(number),
              info->ssi_pid, action);
}

static void obey_signal(const struct signalfd_siginfo *info)
{
    int number = (int)info->ssi_signo;
    if (number == SIGHUP || number == SIGNAL_RELOAD_AND_ANSWER) {
        announce(info, SIGHUP, "reconfiguring");
        master_reload(info);
    } else if (number == SIGUSR1) {
        announce(info, number, "reopening logs");
        reopen_logs();
    } else if (number == SIGUSR2) {
        announce(info, number, "changing binary");
        upgrade();
    } else if (number == SIGWINCH) {
        pause_worker();
    } else if (number == SIGCHLD) {
        collect_children();
    } else {
        announce(info, number, number == SIGQUIT ? "shutting down" : "exiting");
        shut_down(number == SIGQUIT);
    }
}

static void meet_deadlines(void)
{
    if (master.restart_at && clock_now() >= master.restart_at)
        restart_worker();
    if (!master.kill_at || clock_now() < master.kill_at)
        return;
    master.kill_at = 0;
    LIST_FOR(child, &master.children, struct child, link)
        kill(child->pid ? child->pid : getpid(), SIGKILL);
}

static int time_to_deadline(void)
{
    uint64_t deadline = master.restart_at ? master.restart_at : master.kill_at;
    if (!deadline)
        return -1;
    return deadline > clock_now() ? (int)(deadline - clock_now()) : 0;
}

static void turn(void)
{
    struct pollfd watched[MAX_WATCHED] = {{master.signals, POLLIN}};
    nfds_t count = 1;
    LIST_FOR(child, &master.children, struct child, link) {
        if (count < MAX_WATCHED)
            watched[count++] = (struct pollfd){child->channel, POLLIN};
    }
    clock_update();
    (void)poll(watched, count, time_to_deadline());
    clock_update();

    nfds_t place = 1;
    LIST_FOR(child, &master.children, struct child, link) {
        if (place < count && watched[place++].revents) {
            child_listen(child);
            retire_logs();
        }
    }
    for (struct signalfd_siginfo info; read(master.signals, &info, sizeof(info)) == sizeof(info);)
        obey_signal(&info);
    LIST_FOR(child, &master.children, struct child, link) {
        if (!child->pid && child->channel < 0)
            lose_child(child);
    }
    if (master.worker && master.worker->is_dismissed)
        lose_worker();
    meet_deadlines();
}

static bool catch_signals(struct text *why)
{
    const int caught[] = {
        SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGUSR1, SIGUSR2, SIGWINCH, SIGCHLD, SIGNAL_RELOAD_AND_ANSWER};
    sigset_t set;
    sigemptyset(&set);
    for (size_t i = 0; i < COUNT_OF(caught); i++)
        sigaddset(&set, caught[i]);
    sigprocmask(SIG_SETMASK, &set, NULL);
    (void)signal(SIGCHLD, SIG_DFL);
    (void)signal(SIGPIPE, SIG_IGN);
    (void)signal(SIGXFSZ, SIG_IGN);
    master.signals = signalfd(-1, &set, SFD_NONBLOCK | SFD_CLOEXEC);
    if (master.signals < 0)
        text_printf(why, "signalfd() failed (%d: %m)", errno);
    return master.signals >= 0;
}

static bool start_serving(struct text *why)
{
    const struct core_conf *conf = core_conf(master.cycle->root);
    master.is_single = !conf->master_process;
    master.is_daemon = conf->daemon && getpid() != 1;
    /* A new binary stays the old master's child, so that the old one notices if it fails. */
    if (master.is_daemon && !launch_is_successor() && !launch_daemon()) {
        text_printf(why, "becoming a daemon failed (%d: %m)", errno);
        return false;
    }
    if (master.is_daemon)
        log_capture_stderr();
    if (!master.is_single)
        title_set_with_command("master process");
    log_error(NULL, LEVEL_NOTICE, 0, "weir/%s", WEIR_VERSION);
    sockets_settle(master.cycle, master_is_alone());
    open_logs_add(master.cycle);
    malloc_trim(0);
    return catch_signals(why) && master_start_worker(master.cycle, why) && master_write_pid(master.cycle, why);
}

static bool start(struct pool *pool)
{
    struct text transcript = TEXT_IN(pool);
    struct text why = TEXT_IN(pool);
    if (!launch_inherit())
        return false;
    startup_log_open(master.options);
    master.cycle = load_configuration(master.options, NULL, &transcript, &why);
    startup_log_close();
    (void)fputs(text_str(&transcript).ptr, stderr);
    if (!master.cycle)
        return false;

    transcript = TEXT_IN(pool);
    bool serving = start_serving(&why);
    if (serving) {
        notify_ready();
    } else {
        log_error(NULL, LEVEL_EMERG, 0, "%s", text_str(&why).ptr);
        transcript_add(&transcript, true, text_str(&why));
        shut_down(false);
    }
    launch_finish(text_str(&transcript));
    return serving;
}

static void raise_descriptor_limit(void)
{
    struct rlimit limit;
    if (getrlimit(RLIMIT_NOFILE, &limit) != 0)
        return;
    limit.rlim_cur = limit.rlim_max;
    (void)setrlimit(RLIMIT_NOFILE, &limit);
}

int master_run(const struct cycle_options *options, char *const *argv)
{
    master.options = options;
    master.argv = argv;
    raise_descriptor_limit();
    struct pool *pool = pool_create();
    bool started = start(pool);
    pool_destroy(pool);
    while ((started && !master.is_ending) || !list_is_empty(&master.children))
        turn();

    sockets_settle(NULL, master_is_alone());
    if (master.cycle) {
        pidfile_remove(pid_path(master.cycle));
        pidfile_remove(old_pid_path());
        log_error(NULL, LEVEL_NOTICE, 0, "exit");
        log_set_main(NULL);
        open_logs_retire(UINT64_MAX);
        cycle_destroy(master.cycle);
    }
    return started ? EXIT_SUCCESS : EXIT_FAILURE;
}
