/* Gives a new worker its limits, priority, user, directory and environment. */
#include "event/process/worker_setup.h"

#include "core/log.h"
#include "event/work.h"
#include "os/privileges.h"

#include <errno.h>
#include <sys/resource.h>
#include <unistd.h>

enum { DEFAULT_THREADS = 32 };

/* A limit beyond what the process may ask for is lowered to that. */
static void set_limit(int resource, int64_t wanted, const char *directive)
{
    struct rlimit limit = {(rlim_t)wanted, (rlim_t)wanted};
    if (wanted < 0 || setrlimit(resource, &limit) == 0)
        return;
    int error = errno;
    if (getrlimit(resource, &limit) != 0)
        return;
    limit.rlim_cur = limit.rlim_max;
    (void)setrlimit(resource, &limit);
    log_error(NULL, LEVEL_WARN, error, "using a limit of %ju, since setrlimit(%jd) for %s failed",
              (uintmax_t)limit.rlim_max, (intmax_t)wanted, directive);
}

static void apply_env(const struct core_conf *conf, struct pool *pool)
{
    ARRAY_FOR(entry, &conf->env) {
        struct str value = *entry;
        struct str name = pool_str(pool, str_cut(&value, '='));
        if (value.ptr)
            setenv(name.ptr, value.ptr, 1);
    }
}

void worker_apply_env(const struct cycle *cycle)
{
    struct pool *pool = pool_create();
    apply_env(core_conf(cycle->root), pool);
    pool_destroy(pool);
}

static bool is_kept(const struct core_conf *conf, struct str name)
{
    ARRAY_FOR(entry, &conf->env) {
        if (str_eq(*entry, name))
            return true;
    }
    return str_is(name, "TZ");
}

static void clean_environment(const struct cycle *cycle)
{
    char **kept = environ;
    for (char **entry = environ; *entry; entry++) {
        struct str assignment = str_c(*entry);
        if (is_kept(core_conf(cycle->root), str_cut(&assignment, '=')))
            *kept++ = *entry;
    }
    *kept = NULL;
}

const char *worker_setup(const struct cycle *cycle, bool has_own_process)
{
    const struct core_conf *conf = core_conf(cycle->root);
    /* The loops share one table of descriptors, where nginx's workers have one each. */
    set_limit(RLIMIT_NOFILE, conf->rlimit_nofile * cycle->loop_count, "worker_rlimit_nofile");
    set_limit(RLIMIT_CORE, conf->rlimit_core, "worker_rlimit_core");
    set_limit(RLIMIT_MEMLOCK, conf->rlimit_memlock, "worker_rlimit_memlock");
    if (conf->priority && setpriority(PRIO_PROCESS, 0, conf->priority) != 0)
        log_error(NULL, LEVEL_WARN, errno, "setpriority(%d) for worker_priority failed", conf->priority);
    if (has_own_process)
        clean_environment(cycle);
    worker_apply_env(cycle);
    tzset();
    if (!has_own_process)
        return NULL;

    const struct account *account = &conf->account;
    const char *failed = NULL;
    if (account->master_is_root)
        failed = privileges_drop(conf->user.ptr, account->uid, account->gid, process_keeps_net_raw(cycle));
    if (!failed && conf->working_directory.ptr && chdir(conf->working_directory.ptr) != 0)
        failed = "chdir() to the working_directory";
    return failed;
}

static bool same_affinity(const struct affinity *a, const struct affinity *b)
{
    return a->automatic == b->automatic && a->masks.count == b->masks.count &&
           (!a->masks.count || memcmp(a->masks.items, b->masks.items, a->masks.count * sizeof(cpu_set_t)) == 0);
}

static bool same_strings(const str_array *a, const str_array *b)
{
    for (size_t i = 0; i < MIN(a->count, b->count); i++) {
        if (!str_eq(a->items[i], b->items[i]))
            return false;
    }
    return a->count == b->count;
}

const char *worker_setup_difference(const struct cycle *a, const struct cycle *b)
{
    const struct core_conf *x = core_conf(a->root);
    const struct core_conf *y = core_conf(b->root);
    const struct {
        const char *directive;
        bool same;
    } settings[] = {
        {"user", x->account.uid == y->account.uid && x->account.gid == y->account.gid},
        {"worker_processes", a->loop_count == b->loop_count},
        {"use", events_conf(a->root)->engine == events_conf(b->root)->engine},
        {"worker_cpu_affinity", same_affinity(&x->affinity, &y->affinity)},
        {"worker_priority", x->priority == y->priority},
        {"worker_rlimit_nofile", x->rlimit_nofile == y->rlimit_nofile},
        {"worker_rlimit_core", x->rlimit_core == y->rlimit_core},
        {"worker_rlimit_memlock", x->rlimit_memlock == y->rlimit_memlock},
        {"working_directory", str_eq(x->working_directory, y->working_directory)},
        {"env", same_strings(&x->env, &y->env)},
        {"proxy_bind ... transparent",
         process_keeps_net_raw(a) == process_keeps_net_raw(b) || !y->account.master_is_root || y->account.uid == 0},
    };
    for (size_t i = 0; i < COUNT_OF(settings); i++) {
        if (!settings[i].same)
            return settings[i].directive;
    }
    return NULL;
}

void worker_size_thread_pool(const struct cycle *cycle)
{
    const struct core_conf *conf = core_conf(cycle->root);
    uint64_t threads = conf->thread_pools.count ? 0 : DEFAULT_THREADS;
    uint64_t max_queue = conf->thread_pools.count ? 0 : THREAD_POOL_DEFAULT_QUEUE;
    ARRAY_FOR(pool, &conf->thread_pools) {
        threads += pool->threads;
        max_queue += pool->max_queue;
    }
    work_configure((unsigned)MIN(threads, INT32_MAX), (unsigned)MIN(max_queue, INT32_MAX));
}
