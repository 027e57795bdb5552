/* Runs the worker's event-loop threads, and carries the control thread's orders to them. */
#include "event/process/loops.h"

#include "core/logfile.h"
#include "event/listen/listener.h"
#include "event/work.h"

#include <errno.h>
#include <pthread.h>
#include <semaphore.h>

typedef void loop_order(struct cycle *cycle);

struct loop_thread {
    pthread_t id;
    unsigned index;
    int error; /* why it has no loop */
    struct message message;
};

/* The control thread writes this only while no order is out. */
static struct {
    struct loop_thread *threads;
    unsigned count;
    const struct cycle *first_cycle; /* until loops_start() returns */
    loop_order *order;
    struct cycle *order_cycle;
    sem_t obeyed, released;
    struct loop *control;
    struct message *drained;
    atomic_uint undrained;
    atomic_size_t left_open, work_awaited;
} crew;

static void wait_for(sem_t *semaphore)
{
    while (sem_wait(semaphore) != 0)
        continue;
}

static void obey(struct message *message)
{
    (void)message;
    crew.order(crew.order_cycle);
    sem_post(&crew.obeyed);
}

static void order_all(loop_order *order, struct cycle *cycle)
{
    crew.order = order;
    crew.order_cycle = cycle;
    for (unsigned i = 0; i < crew.count; i++)
        loop_post(loop_by_index(i), &crew.threads[i].message);
    for (unsigned i = 0; i < crew.count; i++)
        wait_for(&crew.obeyed);
}

static cpu_set_t cpus_of_loop(const struct affinity *affinity, unsigned index)
{
    if (!affinity->automatic)
        return affinity->masks.items[MIN(index, affinity->masks.count - 1)];
    const cpu_set_t *allowed = &affinity->masks.items[0];
    unsigned skip = index % (unsigned)CPU_COUNT(allowed);
    cpu_set_t one;
    CPU_ZERO(&one);
    for (unsigned cpu = 0; !CPU_COUNT(&one); cpu++) {
        if (CPU_ISSET(cpu, allowed) && skip-- == 0)
            CPU_SET(cpu, &one);
    }
    return one;
}

static void bind_to_cpus(const struct affinity *affinity, unsigned index)
{
    if (!affinity->masks.count)
        return;
    cpu_set_t cpus = cpus_of_loop(affinity, index);
    if (sched_setaffinity(0, sizeof(cpus), &cpus) != 0)
        log_error(NULL, LEVEL_ERROR, errno, "sched_setaffinity() for worker_cpu_affinity failed");
}

static void *run_loop(void *data)
{
    struct loop_thread *thread = data;
    const struct scope *root = crew.first_cycle->root;
    char name[16];
    (void)snprintf(name, sizeof(name), "loop %u", thread->index % THREAD_MAX_LOOPS);
    pthread_setname_np(pthread_self(), name);
    bind_to_cpus(&core_conf(root)->affinity, thread->index);

    bool created = loop_create((int)thread->index, events_conf(root)->engine);
    thread->error = created ? 0 : errno;
    if (created && thread->index == 0)
        log_error(NULL, LEVEL_NOTICE, 0, "using the \"%s\" event method", loop_engine_name());
    sem_post(&crew.obeyed);
    if (!created)
        return NULL;
    loop_run();
    /* Another loop, or the work pool, may post to this one until all have stopped. */
    wait_for(&crew.released);
    loop_destroy();
    listeners_free();
    return NULL;
}

bool loops_start(const struct cycle *cycle)
{
    crew.threads = memory_zeroed(cycle->loop_count * sizeof(struct loop_thread));
    crew.first_cycle = cycle;
    crew.control = loop_self();
    sem_init(&crew.obeyed, 0, 0);
    sem_init(&crew.released, 0, 0);
    for (; crew.count < cycle->loop_count; crew.count++) {
        struct loop_thread *thread = &crew.threads[crew.count];
        *thread = (struct loop_thread){.index = crew.count, .message = {obey}};
        int error = pthread_create(&thread->id, NULL, run_loop, thread);
        if (!error) {
            wait_for(&crew.obeyed);
            error = thread->error;
            if (error)
                pthread_join(thread->id, NULL);
        }
        if (error) {
            errno = error;
            return false;
        }
    }
    return true;
}

#define FOR_MODULES_IN_USE(entry, cycle)                                                                               \
    for (const struct module_entry *entry = module_entries; entry->module; entry++)                                    \
        if ((cycle)->in_use[*entry->slot])
static void run_loop_stop_hooks(struct cycle *cycle)
{
    FOR_MODULES_IN_USE(entry, cycle)
    {
        if (entry->module->loop_stop)
            entry->module->loop_stop(cycle);
    }
}

static void switch_to(struct cycle *cycle)
{
    struct cycle *previous = cycle_current;
    cycle_current = cycle_hold(cycle);
    FOR_MODULES_IN_USE(entry, cycle)
    {
        if (entry->module->loop_start)
            entry->module->loop_start(cycle);
    }
    listeners_update(previous);
    if (previous) {
        run_loop_stop_hooks(previous);
        cycle_release(previous);
    }
}

static void open_listeners(struct cycle *unused)
{
    (void)unused;
    listeners_open();
}

void loops_publish(struct cycle *cycle)
{
    FOR_MODULES_IN_USE(entry, cycle)
    {
        if (entry->module->start)
            entry->module->start(cycle);
    }
    order_all(switch_to, cycle);
    order_all(open_listeners, NULL);
}

static void flush_logs(struct cycle *unused)
{
    (void)unused;
    logfile_before_reopen();
}

void loops_flush_logs(void)
{
    if (logfile_before_reopen)
        order_all(flush_logs, NULL);
}

/* Aborting one context may close others, and may leave this one open until later. */
static void abort_contexts(struct cycle *cycle)
{
    struct list *contexts = &cycle->loops[thread_loop_index].contexts;
    struct list waiting = {0};
    list_move_all(&waiting, contexts);
    for (struct context *ctx; (ctx = LIST_FIRST_ITEM(&waiting, struct context, link));) {
        link_remove(&ctx->link);
        list_append(contexts, &ctx->link);
        if (ctx->abort)
            ctx->abort(ctx);
    }
}

void loops_abort_cycle(struct cycle *cycle)
{
    order_all(abort_contexts, cycle);
}

static void stop_accepting(struct cycle *unused)
{
    (void)unused;
    listeners_quit();
    run_loop_stop_hooks(cycle_current);
}

static void report_when_drained(void)
{
    if (clients_count() || context_count() || conn_finishing_count() || work_awaited() || listeners_are_closing())
        return;
    loop_on_turn(NULL);
    if (atomic_fetch_sub(&crew.undrained, 1) == 1)
        loop_post(crew.control, crew.drained);
}

static void watch_draining(struct cycle *unused)
{
    (void)unused;
    loop_on_turn(report_when_drained);
}

/* In two rounds, so that every connection that one loop has handed to another is counted before the second. */
void loops_quit(struct message *drained)
{
    crew.drained = drained;
    atomic_store(&crew.undrained, crew.count);
    order_all(stop_accepting, NULL);
    order_all(watch_draining, NULL);
}

static void abort_clients(struct cycle *unused)
{
    (void)unused;
    clients_notify_all(CLIENT_ABORT);
    conn_drop_finishing();
    atomic_fetch_add(&crew.work_awaited, work_awaited());
}

bool loops_abort_clients(void)
{
    order_all(abort_clients, NULL);
    return atomic_exchange(&crew.work_awaited, 0) > 0;
}

static void leave(struct cycle *unused)
{
    (void)unused;
    atomic_fetch_add(&crew.left_open, context_count());
    loop_on_turn(NULL);
    for (const struct module_entry *entry = module_entries; entry->module; entry++) {
        if (entry->module->loop_end)
            entry->module->loop_end();
    }
    if (cycle_current)
        cycle_release(cycle_current);
    cycle_current = NULL;
    loop_break();
}

size_t loops_end(void)
{
    order_all(leave, NULL);
    work_finish();
    for (unsigned i = 0; i < crew.count; i++)
        sem_post(&crew.released);
    for (unsigned i = 0; i < crew.count; i++)
        pthread_join(crew.threads[i].id, NULL);
    free(crew.threads);
    crew.threads = NULL;
    crew.count = 0;
    return atomic_load(&crew.left_open);
}
