/* The thread pool for blocking work. Threads start when there is work for them. */
#include "event/work.h"
#include "core/regex.h"
#include "os/memory.h"

#include <pthread.h>
#include <signal.h>

#define MOST_THREADS 512

static struct {
    pthread_mutex_t lock;
    pthread_cond_t wakeup;
    struct work *first, *last;
    unsigned queued, max_queue;
    unsigned started, idle, max_threads;
    bool finishing;
    pthread_t threads[MOST_THREADS];
} crew = {PTHREAD_MUTEX_INITIALIZER, PTHREAD_COND_INITIALIZER, .max_queue = 65536, .max_threads = 32};

static _Thread_local size_t awaited;

void work_configure(unsigned threads, unsigned max_queue)
{
    pthread_mutex_lock(&crew.lock);
    crew.max_threads = MIN(MAX(threads, 1), MOST_THREADS);
    crew.max_queue = max_queue;
    pthread_mutex_unlock(&crew.lock);
}

/* A new thread has counted as idle since its start. */
static struct work *take_work(bool is_new)
{
    pthread_mutex_lock(&crew.lock);
    crew.idle += !is_new;
    while (!crew.first && !crew.finishing)
        pthread_cond_wait(&crew.wakeup, &crew.lock);
    crew.idle--;
    struct work *work = crew.first;
    if (work) {
        crew.first = work->next;
        crew.queued--;
    }
    pthread_mutex_unlock(&crew.lock);
    return work;
}

static void *serve(void *unused)
{
    for (struct work *work = take_work(true); work; work = take_work(false)) {
        struct loop *loop = work->loop; /* with no `done`, `run` may free the work */

        clock_update();
        work->run(work);
        if (loop)
            loop_post(loop, &work->message);
        free_lists_clear();
    }
    regex_thread_end();
    return NULL;
}

static void start_thread(void)
{
    sigset_t all, before;

    sigfillset(&all);
    pthread_sigmask(SIG_SETMASK, &all, &before);
    if (pthread_create(&crew.threads[crew.started], NULL, serve, NULL) == 0) {
        crew.started++;
        crew.idle++;
    }
    pthread_sigmask(SIG_SETMASK, &before, NULL);
}

static void report_done(struct message *message)
{
    struct work *work = CONTAINER_OF(message, struct work, message);

    awaited--;
    work->done(work);
}

bool work_submit(struct work *work)
{
    work->loop = work->done ? loop_self() : NULL;
    work->message.run = report_done;
    work->next = NULL;

    pthread_mutex_lock(&crew.lock);
    if (crew.queued >= crew.idle && crew.started < crew.max_threads && !crew.finishing)
        start_thread();
    bool accepted = crew.started && !crew.finishing && crew.queued < crew.idle + crew.max_queue;
    if (accepted) {
        awaited += work->loop != NULL;
        *(crew.first ? &crew.last->next : &crew.first) = work;
        crew.last = work;
        crew.queued++;
        pthread_cond_signal(&crew.wakeup);
    }
    pthread_mutex_unlock(&crew.lock);
    return accepted;
}

size_t work_awaited(void)
{
    return awaited;
}

void work_finish(void)
{
    pthread_mutex_lock(&crew.lock);
    unsigned count = crew.finishing ? 0 : crew.started;
    crew.finishing = true;
    pthread_cond_broadcast(&crew.wakeup);
    pthread_mutex_unlock(&crew.lock);
    for (unsigned i = 0; i < count; i++)
        pthread_join(crew.threads[i], NULL);
}
