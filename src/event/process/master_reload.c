/* The master's side of a reload: tries the files, and has a worker take the result. */
#include "core/log.h"
#include "core/log_control.h"
#include "event/listen/sockets.h"
#include "event/process/load.h"
#include "event/process/master_state.h"
#include "event/process/open_logs.h"
#include "event/process/pidfile.h"
#include "event/process/remote.h"
#include "event/process/worker_setup.h"
#include "os/notify.h"

#include <malloc.h>

static bool hand_to_worker(struct cycle *cycle, struct text *why)
{
    const char *changed = worker_setup_difference(master.cycle, cycle);
    if (master.worker && !changed)
        return child_load(master.worker, cycle, why);
    if (master.is_single) {
        text_printf(why, "with \"master_process off\", a change of \"%s\" takes a restart", changed);
        return false;
    }
    if (changed)
        log_error(NULL, LEVEL_NOTICE, 0, "\"%s\" has changed, which takes a new worker process", changed);
    return master_start_worker(cycle, why);
}

/* Makes the cycle the one in force, or destroys it. */
static bool adopt(struct cycle *cycle, struct text *why)
{
    bool pid_moves = !pidfile_is_same(pid_path(cycle), pid_path(master.cycle));
    bool adopted = (!pid_moves || master_write_pid(cycle, why)) && hand_to_worker(cycle, why);
    struct cycle *dropped = adopted ? master.cycle : cycle;
    if (adopted) {
        master.cycle = cycle;
        log_set_main(cycle);
        open_logs_add(cycle);
    }
    if (pid_moves)
        pidfile_remove(pid_path(dropped));
    cycle_destroy(dropped);
    return adopted;
}

/* While a new binary runs, the files are its to read, and a reload only brings this master's worker back. */
static bool reload_without_files(struct text *why)
{
    if (master.is_ending)
        text_add(why, STR("weir is shutting down"));
    else if (master.worker)
        text_add(why, STR("a binary upgrade is in progress"));
    else
        return master_start_worker(master.cycle, why);
    return false;
}

/* Returns an empty string, or the cause of the failure. */
static struct str try_reload(struct text *transcript)
{
    struct text why = TEXT_IN(transcript->pool);
    if (master.is_ending || master.successor) {
        reload_without_files(&why);
    } else {
        struct cycle *cycle = load_configuration(master.options, master.cycle, transcript, &why);
        if (!cycle)
            return text_str(&why);
        adopt(cycle, &why);
    }
    if (why.len) {
        log_error(NULL, LEVEL_EMERG, 0, "%s", text_str(&why).ptr);
        transcript_add(transcript, true, text_str(&why));
    }
    return text_str(&why);
}

void master_reload(const struct signalfd_siginfo *request)
{
    struct text transcript = TEXT_IN(pool_create());
    struct reload_failure before = process_last_reload_failure();
    notify_reloading();
    /* A worker that this reload starts inherits the record. */
    if (before.at && !master.is_single)
        process_note_reload(STR_NULL);
    struct str cause = try_reload(&transcript);
    if (cause.len) {
        process_note_reload(cause);
        if (master.worker)
            child_tell(master.worker, NOTE_RELOAD_ERROR, cause, NULL);
    } else {
        log_error(NULL, LEVEL_NOTICE, 0, "configuration %ju is in force", (uintmax_t)master.cycle->generation);
    }
    if (!master.is_ending) {
        sockets_settle(master.cycle, master_is_alone());
        notify_ready();
    }
    if ((int)request->ssi_signo == SIGNAL_RELOAD_AND_ANSWER)
        remote_answer(request->ssi_int, !cause.len, text_str(&transcript));
    pool_destroy(transcript.pool);
    malloc_trim(0);
}
