/* Starts a worker, and holds the master's side of the talk with it. */
#include "event/process/child.h"

#include "core/bundle.h"
#include "core/log.h"
#include "event/process/worker.h"
#include "os/clock.h"

#include <errno.h>
#include <signal.h>
#include <sys/wait.h>
#include <unistd.h>

/* How long a worker may take over one message, such as a configuration to load. */
enum { PATIENCE_SECONDS = 60 };

static void hang_up(struct child *child)
{
    if (child->channel >= 0)
        close(child->channel);
    child->channel = -1;
}

/* A message may have been cut short, so the channel is of no more use. */
static void give_up_on(struct child *child)
{
    if (child->pid && errno == EAGAIN) {
        log_error(NULL, LEVEL_ALERT, 0, "worker process %d has not answered for %d seconds, killing it", child->pid,
                  PATIENCE_SECONDS);
        kill(child->pid, SIGKILL);
    }
    hang_up(child);
}

static bool receive(struct child *child, struct note *note)
{
    errno = 0;
    if (child->channel < 0 || !channel_receive(child->channel, note)) {
        give_up_on(child);
        return false;
    }
    if (note->kind == NOTE_RETIRED)
        child->oldest_generation = note->generation;
    child->is_dismissed |= note->kind == NOTE_LEAVING;
    return true;
}

void child_listen(struct child *child)
{
    struct note note;
    receive(child, &note);
}

static bool await_outcome(struct child *child, struct text *why)
{
    for (struct note note; receive(child, &note);) {
        if (note.kind == NOTE_FAILED)
            text_add(why, str_c(note.text));
        if (note.kind != NOTE_RETIRED && note.kind != NOTE_LEAVING)
            return note.kind == NOTE_READY;
    }
    text_add(why, STR("the worker ended before it had the configuration"));
    return false;
}

static void send_note(struct child *child, enum note_kind kind, uint64_t generation, struct str text,
                      const struct bundle *bundle)
{
    if (child->channel >= 0 &&
        (!channel_send(child->channel, kind, generation, text) || (bundle && !bundle_send(bundle, child->channel))))
        give_up_on(child);
}

void child_tell(struct child *child, enum note_kind kind, struct str text, const struct bundle *bundle)
{
    child->is_dismissed |= kind == NOTE_QUIT || kind == NOTE_STOP;
    send_note(child, kind, 0, text, bundle);
}

void child_dismiss(struct child *child)
{
    child_tell(child, NOTE_QUIT, STR_NULL, NULL);
    for (struct note note; receive(child, &note) && note.kind != NOTE_READY;)
        continue;
}

bool child_load(struct child *child, const struct cycle *cycle, struct text *why)
{
    send_note(child, NOTE_LOAD, cycle->generation, STR_NULL, cycle->bundle);
    return await_outcome(child, why);
}

void child_free(struct child *child)
{
    hang_up(child);
    if (!child->pid)
        pthread_join(child->thread, NULL);
    link_remove(&child->link);
    free(child);
}

static void *run_as_thread(void *data)
{
    const struct child *child = data;
    worker_run(child->options, NULL, child->far_end);
    return NULL;
}

static bool spawn(struct child *child, struct cycle *cycle, bool as_thread, void (*forget_master)(struct cycle *kept))
{
    if (as_thread) {
        errno = pthread_create(&child->thread, NULL, run_as_thread, child);
        return errno == 0;
    }
    child->pid = fork();
    if (child->pid == 0) {
        const struct cycle_options *options = child->options;
        int channel = child->far_end;
        close(child->channel);
        free(child);
        forget_master(cycle);
        exit(worker_run(options, cycle, channel));
    }
    if (child->pid > 0) {
        close(child->far_end);
        log_error(NULL, LEVEL_NOTICE, 0, "start worker process %d", child->pid);
    }
    return child->pid > 0;
}

struct child *child_start(const struct cycle_options *options, struct cycle *cycle, bool as_thread,
                          void (*forget_master)(struct cycle *kept), struct text *why)
{
    int ends[2];
    if (socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0, ends) != 0) {
        text_printf(why, "socketpair() failed (%d: %m)", errno);
        return NULL;
    }
    const struct timeval patience = {.tv_sec = PATIENCE_SECONDS};
    (void)setsockopt(ends[0], SOL_SOCKET, SO_SNDTIMEO, &patience, sizeof(patience));
    (void)setsockopt(ends[0], SOL_SOCKET, SO_RCVTIMEO, &patience, sizeof(patience));

    clock_update();
    struct child *child = NEW(struct child);
    *child = (struct child){.options = options,
                            .channel = ends[0],
                            .far_end = ends[1],
                            .started = clock_now(),
                            .oldest_generation = cycle->generation};
    if (!spawn(child, cycle, as_thread, forget_master)) {
        text_printf(why, "starting the worker failed (%d: %m)", errno);
        close(ends[0]);
        close(ends[1]);
        free(child);
        return NULL;
    }
    if (as_thread ? child_load(child, cycle, why) : await_outcome(child, why))
        return child;
    int status = 0;
    if (child->pid) {
        kill(child->pid, SIGKILL);
        waitpid(child->pid, &status, 0);
    }
    if (WIFSIGNALED(status) && WTERMSIG(status) != SIGKILL)
        text_printf(why, ": it exited on signal %d", WTERMSIG(status));
    child_free(child);
    return NULL;
}
