/* The worker's control thread: builds cycles from the master's bundles, retires old ones, and ends the worker. */
#include "event/process/worker.h"

#include "core/log_control.h"
#include "core/report.h"
#include "event/listen/sockets.h"
#include "event/process/channel.h"
#include "event/process/loops.h"
#include "event/process/worker_setup.h"
#include "os/memory.h"
#include "os/title.h"

#include <errno.h>
#include <malloc.h>
#include <signal.h>
#include <sys/signalfd.h>
#include <unistd.h>

enum { ABORT_INTERVAL_MS = 20, ABORT_ROUNDS = 100, ORPHAN_SECONDS = 5 };

/* A cycle that still exists. Only the newest is held. */
struct generation {
    struct link link;
    struct cycle *cycle;
    struct timer overdue;
    bool aborted;
};

struct reaping {
    struct message message;
    struct cycle *cycle;
};

static struct {
    const struct cycle_options *options;
    bool has_own_process;
    struct loop *loop;
    int channel, signals;
    struct watch *channel_watch, *signal_watch;
    struct cycle *cycle;
    struct list generations; /* the oldest first */
    bool quitting, ending;
    unsigned abort_rounds;
    struct timer deadline;
    struct message drained;
    int status;
} worker;

static void destroy_cycle(struct message *message)
{
    struct reaping *reaping = CONTAINER_OF(message, struct reaping, message);
    LIST_FOR(generation, &worker.generations, struct generation, link) {
        if (generation->cycle != reaping->cycle)
            continue;
        timer_stop(&generation->overdue);
        link_remove(&generation->link);
        free(generation);
    }
    uint64_t finished = reaping->cycle->generation;
    cycle_destroy(reaping->cycle);
    free(reaping);
    const struct generation *oldest = LIST_FIRST_ITEM(&worker.generations, struct generation, link);
    if (!oldest || worker.ending)
        return;
    log_error(NULL, LEVEL_NOTICE, 0, "configuration %ju has finished its work", (uintmax_t)finished);
    free_lists_clear();
    malloc_trim(0);
    /* The master can do without this, and may itself be waiting for the worker to read a bundle. */
    if (channel_has_room(worker.channel))
        (void)channel_send(worker.channel, NOTE_RETIRED, oldest->cycle->generation, STR_NULL);
}

/* Any thread calls this. */
static void reap(struct cycle *cycle)
{
    struct reaping *reaping = NEW(struct reaping);
    *reaping = (struct reaping){{destroy_cycle}, cycle};
    loop_post(worker.loop, &reaping->message);
}

static void abort_generation(struct generation *generation, const char *directive)
{
    if (generation->aborted || worker.ending)
        return;
    generation->aborted = true;
    log_error(NULL, LEVEL_NOTICE, 0, "ending what remains of configuration %ju, as %s asks",
              (uintmax_t)generation->cycle->generation, directive);
    loops_abort_cycle(generation->cycle);
}

static void on_overdue(struct timer *timer)
{
    abort_generation(CONTAINER_OF(timer, struct generation, overdue), "worker_shutdown_timeout");
}

static void limit_old_generations(const struct core_conf *conf)
{
    int64_t draining = 0;
    for (const struct link *link = worker.generations.head.prev->prev; link != &worker.generations.head;
         link = link->prev) {
        struct generation *generation = CONTAINER_OF(link, struct generation, link);
        if (!atomic_load(&generation->cycle->refs))
            continue;
        if (conf->max_draining_cycles && ++draining > conf->max_draining_cycles)
            abort_generation(generation, "max_draining_cycles");
        else if (conf->shutdown_timeout && !timer_is_set(&generation->overdue))
            timer_set(&generation->overdue, conf->shutdown_timeout);
    }
}

static void publish(struct cycle *cycle)
{
    struct generation *generation = NEW(struct generation);
    *generation = (struct generation){.cycle = cycle, .overdue = {on_overdue}};
    list_append(&worker.generations, &generation->link);
    struct cycle *previous = worker.cycle;
    worker.cycle = cycle;
    if (worker.has_own_process)
        log_set_main(cycle);
    worker_size_thread_pool(cycle);
    loops_publish(cycle);
    listen_close_sockets(cycle);
    if (!previous)
        return;
    process_note_reload(STR_NULL);
    cycle_unshare(previous);
    clock_update();
    limit_old_generations(core_conf(cycle->root));
}

static void report_failure(const char *call)
{
    char buffer[RELOAD_ERROR_SIZE];
    struct text text = TEXT_ON(buffer, NULL);
    text_printf(&text, "%s failed in the worker (%d: %m)", call, errno);
    (void)channel_send(worker.channel, NOTE_FAILED, 0, text_str(&text));
}

/* Takes over the worker's first cycle. */
static bool begin(struct cycle *cycle)
{
    const char *failed = worker_setup(cycle, worker.has_own_process);
    if (!failed && !loops_start(cycle))
        failed = events_conf(cycle->root)->engine == ENGINE_URING ? "starting io_uring" : "starting an event loop";
    if (failed) {
        report_failure(failed);
        worker.cycle = cycle;
        worker.status = EXIT_FAILURE;
        return false;
    }
    publish(cycle);
    /* The loops are serving by now. If the master has gone, its channel says so, and they are stopped in order. */
    (void)channel_send(worker.channel, NOTE_READY, 0, STR_NULL);
    return true;
}

static struct cycle *replay(struct bundle *bundle)
{
    struct conf_report report = {.pool = pool_create()};
    struct cycle *cycle = cycle_load(worker.options, bundle, &report);
    struct str cause = STR("the worker could not load the configuration");
    for (size_t i = report.messages.count; i-- > 0;) {
        if (report.messages.items[i].level == LEVEL_EMERG)
            cause = report.messages.items[i].text;
    }
    if (!cycle)
        (void)channel_send(worker.channel, NOTE_FAILED, 0, cause);
    pool_destroy(report.pool);
    return cycle;
}

static void load(uint64_t generation)
{
    struct bundle *bundle = bundle_receive(worker.channel);
    if (!bundle) {
        report_failure("receiving the configuration");
        return;
    }
    if (worker.quitting) {
        bundle_destroy(bundle);
        (void)channel_send(worker.channel, NOTE_FAILED, 0, STR("the worker is shutting down"));
        return;
    }
    struct cycle *cycle = replay(bundle);
    if (!cycle)
        return;
    cycle->generation = generation;
    if (worker.cycle) {
        publish(cycle);
        (void)channel_send(worker.channel, NOTE_READY, 0, STR_NULL);
    } else if (!begin(cycle)) {
        loop_break();
    }
}

static void reopen_logs(void)
{
    struct bundle *fresh = bundle_receive(worker.channel);
    if (!fresh) {
        log_error(NULL, LEVEL_ALERT, errno, "receiving the reopened logs failed");
        return;
    }
    loops_flush_logs();
    LIST_FOR(generation, &worker.generations, struct generation, link)
        logfiles_reopen(generation->cycle, fresh);
    bundle_destroy(fresh);
    log_error(NULL, LEVEL_NOTICE, 0, "logs reopened");
}

/* Repeats, since closing a connection may start other work. */
static void abort_everything(struct timer *deadline)
{
    if (worker.abort_rounds++ == ABORT_ROUNDS) {
        loop_break();
        return;
    }
    LIST_FOR(generation, &worker.generations, struct generation, link)
        loops_abort_cycle(generation->cycle);
    if (loops_abort_clients())
        worker.abort_rounds = 1;
    timer_set(deadline, ABORT_INTERVAL_MS);
}

static void on_drained(struct message *message)
{
    (void)message;
    loop_break();
}

static void quit(bool gracefully)
{
    if (!worker.cycle) {
        loop_break();
        return;
    }
    uint64_t timeout = core_conf(worker.cycle->root)->shutdown_timeout;
    if (!worker.quitting) {
        worker.quitting = true;
        if (worker.has_own_process)
            title_set("worker process is shutting down");
        loops_quit(&worker.drained);
        if (gracefully)
            log_error(NULL, LEVEL_NOTICE, 0, "gracefully shutting down");
        if (timeout)
            timer_set(&worker.deadline, timeout);
    }
    if (!gracefully && !worker.abort_rounds)
        abort_everything(&worker.deadline);
}

static void lose_master(void)
{
    watch_change(worker.channel_watch, 0);
    if (worker.has_own_process)
        alarm(ORPHAN_SECONDS);
    quit(false);
}

static void on_note(void *owner, int channel, unsigned events)
{
    (void)owner;
    (void)events;
    struct note note;
    if (!channel_receive(channel, &note)) {
        lose_master();
        return;
    }
    if (note.kind == NOTE_LOAD)
        load(note.generation);
    else if (note.kind == NOTE_REOPEN)
        reopen_logs();
    else if (note.kind == NOTE_RELOAD_ERROR)
        process_note_reload(str_c(note.text));
    else
        quit(note.kind == NOTE_QUIT);
    if (note.kind == NOTE_QUIT)
        (void)channel_send(channel, NOTE_READY, 0, STR_NULL);
}

static void on_signal(void *owner, int fd, unsigned events)
{
    (void)owner;
    (void)events;
    struct signalfd_siginfo info;
    if (read(fd, &info, sizeof(info)) != sizeof(info))
        return;
    quit(info.ssi_signo == SIGQUIT);
    if (info.ssi_signo == SIGQUIT)
        (void)channel_send(worker.channel, NOTE_LEAVING, 0, STR_NULL);
}

/* The master's other signals stay blocked, and so do nothing here. */
static void watch_signals(void)
{
    sigset_t set;
    sigemptyset(&set);
    sigaddset(&set, SIGQUIT);
    sigaddset(&set, SIGTERM);
    sigaddset(&set, SIGINT);
    worker.signals = signalfd(-1, &set, SFD_NONBLOCK | SFD_CLOEXEC);
    if (worker.signals >= 0)
        worker.signal_watch = watch_start(worker.signals, WATCH_READ, on_signal, NULL);
}

static void report_left_open(size_t count)
{
    log_error(NULL, LEVEL_ALERT, 0, "%zu requests or sessions left open", count);
    unsigned choice = core_conf(worker.cycle->root)->debug_points;
    if (choice != DEBUG_POINTS_OFF)
        (void)raise(choice == DEBUG_POINTS_STOP ? SIGSTOP : SIGABRT);
}

static void end(void)
{
    worker.ending = true;
    timer_stop(&worker.deadline);
    LIST_FOR(generation, &worker.generations, struct generation, link)
        timer_stop(&generation->overdue);
    watch_stop(worker.channel_watch);
    if (worker.signal_watch) {
        watch_stop(worker.signal_watch);
        close(worker.signals);
    }
    size_t left_open = loops_end();
    if (left_open)
        report_left_open(left_open);
    if (worker.has_own_process) {
        log_error(NULL, LEVEL_NOTICE, 0, "exit");
        log_set_main(NULL);
    }
    if (worker.cycle)
        cycle_unshare(worker.cycle);
    loop_destroy();
    cycle_reaper = NULL;
}

int worker_run(const struct cycle_options *options, struct cycle *cycle, int channel)
{
    worker.options = options;
    worker.has_own_process = cycle != NULL;
    worker.channel = channel;
    worker.deadline.fire = abort_everything;
    worker.drained.run = on_drained;
    worker.loop = loop_create(-1, ENGINE_EPOLL);
    if (!worker.loop) {
        report_failure("starting the control loop");
        close(channel);
        return EXIT_FAILURE;
    }
    cycle_reaper = reap;
    worker.channel_watch = watch_start(channel, WATCH_READ, on_note, NULL);
    if (worker.has_own_process) {
        title_set("worker process");
        watch_signals();
    }
    if (!cycle || begin(cycle))
        loop_run();
    end();
    close(channel);
    return worker.status;
}
