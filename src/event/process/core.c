/* The core module: the main block's directives, which shape the master and the worker. */
#include "core/bundle.h"
#include "event/process.h"
#include "paths.h"

#include <errno.h>
#include <grp.h>
#include <pwd.h>
#include <unistd.h>

enum { MAX_POOL_THREADS = 1024, NICEST = 20 };

void process_keep_net_raw(struct conf *cf)
{
    *(bool *)cycle_shared(cf->cycle, core_slot, sizeof(bool)) = true;
}

bool process_keeps_net_raw(const struct cycle *cycle)
{
    return cycle->shared[core_slot] != NULL;
}

struct account_names {
    const char *user;
    const char *group; /* NULL for the one named after the user, or else the user's own */
};

/* The error is ESRCH for an unknown user, and ENOENT for an unknown group. */
static void produce_account(struct bundle_item *item, struct pool *pool, const void *argument)
{
    const struct account_names *names = argument;
    struct account account;
    memset(&account, 0, sizeof(account));
    account.master_is_root = geteuid() == 0;
    account.uid = geteuid();
    account.gid = getegid();
    if (account.master_is_root) {
        const struct passwd *user = getpwnam(names->user);
        if (!user) {
            item->error = ESRCH;
            return;
        }
        account.uid = user->pw_uid;
        account.gid = user->pw_gid;
        const struct group *group = getgrnam(names->group ? names->group : names->user);
        if (group)
            account.gid = group->gr_gid;
        else if (names->group)
            item->error = ENOENT;
    }
    item->data = pool_str(pool, str_of((const char *)&account, sizeof(account)));
}

static bool find_account(struct conf *cf, struct core_conf *conf, struct account_names names)
{
    conf->user = str_c(names.user);
    const struct bundle_item *item = bundle_get(cf->cycle->bundle, STR("account:"), produce_account, &names);
    if (item->error == ESRCH)
        return conf_error(cf, "getpwnam(\"%s\") failed: there is no such user", names.user);
    if (item->error)
        return conf_error(cf, "getgrnam(\"%s\") failed: there is no such group", names.group);
    memcpy(&conf->account, item->data.ptr, sizeof(conf->account));
    return true;
}

static bool set_user(struct conf *cf, void *field)
{
    (void)field;
    struct core_conf *conf = cf->module_conf;
    if (!find_account(cf, conf, (struct account_names){cf->args[0].ptr, cf->count > 1 ? cf->args[1].ptr : NULL}))
        return false;
    if (!conf->account.master_is_root)
        conf_warn(cf, "the \"user\" directive makes sense only if the master process runs with super-user privileges, "
                      "ignored");
    return true;
}

static void produce_cpus(struct bundle_item *item, struct pool *pool, const void *argument)
{
    (void)argument;
    cpu_set_t cpus;
    if (sched_getaffinity(0, sizeof(cpus), &cpus) != 0) {
        CPU_ZERO(&cpus);
        for (long cpu = 0; cpu < MIN(sysconf(_SC_NPROCESSORS_ONLN), CPU_SETSIZE); cpu++)
            CPU_SET(cpu, &cpus);
    }
    item->data = pool_str(pool, str_of((const char *)&cpus, sizeof(cpus)));
}

/* Those that the master may run on. */
static cpu_set_t usable_cpus(struct conf *cf)
{
    cpu_set_t cpus;
    memcpy(&cpus, bundle_get(cf->cycle->bundle, STR("cpus:"), produce_cpus, NULL)->data.ptr, sizeof(cpus));
    return cpus;
}

static bool set_loops(struct conf *cf, void *field)
{
    int64_t count = str_to_number(cf->args[0]);
    if (str_is(cf->args[0], "auto")) {
        cpu_set_t cpus = usable_cpus(cf);
        count = MIN(MAX(CPU_COUNT(&cpus), 1), THREAD_MAX_LOOPS);
    }
    if (count < 1 || count > THREAD_MAX_LOOPS)
        return conf_error(cf, "invalid value \"%s\" in \"worker_processes\" directive, expected \"auto\" or 1 to %d",
                          cf->args[0].ptr, THREAD_MAX_LOOPS);
    *(unsigned *)field = (unsigned)count;
    return true;
}

static bool read_cpu_mask(struct conf *cf, struct str text, cpu_set_t *mask)
{
    if (text.len > CPU_SETSIZE || strspn(text.ptr, "01") != text.len || !strchr(text.ptr, '1'))
        return conf_error(cf, "invalid CPU mask \"%s\", expected up to %d of 0 and 1, with at least one 1", text.ptr,
                          CPU_SETSIZE);
    for (size_t cpu = 0; cpu < text.len; cpu++) {
        if (text.ptr[text.len - 1 - cpu] == '1')
            CPU_SET(cpu, mask);
    }
    return true;
}

static bool set_affinity(struct conf *cf, void *field)
{
    struct affinity *affinity = field;
    affinity->automatic = str_is(cf->args[0], "auto");
    if (affinity->automatic && cf->count > 2)
        return conf_invalid(cf, cf->args[2]);
    if (affinity->automatic && cf->count == 1)
        *ARRAY_PUSH(cf->pool, &affinity->masks) = usable_cpus(cf);
    for (unsigned i = affinity->automatic; i < cf->count; i++) {
        if (!read_cpu_mask(cf, cf->args[i], ARRAY_PUSH(cf->pool, &affinity->masks)))
            return false;
    }
    return true;
}

static bool set_priority(struct conf *cf, void *field)
{
    struct str digits = cf->args[0];
    bool negative = str_skip(&digits, "-");
    if (!negative)
        str_skip(&digits, "+");
    int64_t value = str_to_number(digits);
    if (value < 0 || value > NICEST)
        return conf_error(cf, "invalid number \"%s\", expected -%d to %d", cf->args[0].ptr, NICEST, NICEST);
    *(int *)field = (int)(negative ? -value : value);
    return true;
}

static bool set_size_limit(struct conf *cf, void *field)
{
    int64_t *limit = field;
    *limit = conf_parse_size(cf->args[0]);
    return *limit >= 0 || conf_invalid(cf, cf->args[0]);
}

static bool set_prefix_path(struct conf *cf, void *field)
{
    *(struct str *)field = conf_prefix_path(cf, cf->args[0]);
    return true;
}

static bool add_env(struct conf *cf, void *field)
{
    if (!cf->args[0].len || cf->args[0].ptr[0] == '=')
        return conf_invalid(cf, cf->args[0]);
    *ARRAY_PUSH(cf->pool, (str_array *)field) = cf->args[0];
    return true;
}

static bool add_thread_pool(struct conf *cf, void *field)
{
    (void)field;
    struct core_conf *conf = cf->module_conf;
    int64_t threads = 0;
    int64_t max_queue = THREAD_POOL_DEFAULT_QUEUE;
    for (unsigned i = 1; i < cf->count; i++) {
        struct str arg = cf->args[i];
        bool valid = false;
        if (str_skip(&arg, "threads=")) {
            threads = str_to_number(arg);
            valid = threads >= 1 && threads <= MAX_POOL_THREADS;
        } else if (str_skip(&arg, "max_queue=")) {
            max_queue = str_to_number(arg);
            valid = max_queue >= 0 && max_queue <= INT32_MAX;
        }
        if (!valid)
            return conf_invalid(cf, cf->args[i]);
    }
    if (!threads)
        return conf_error(cf, "\"thread_pool\" must have \"threads\" parameter");
    ARRAY_FOR(pool, &conf->thread_pools) {
        if (str_eq(pool->name, cf->args[0]))
            return conf_error(cf, "duplicate thread pool \"%s\"", pool->name.ptr);
    }
    *ARRAY_PUSH(cf->pool, &conf->thread_pools) =
        (struct thread_pool){cf->args[0], (unsigned)threads, (unsigned)max_queue};
    return true;
}

static struct str without_suffix(struct str s, struct str suffix)
{
    return str_ends(s, suffix) ? str_take(s, s.len - suffix.len) : s;
}

/* "modules/ngx_http_gzip_filter_module.so" names http_gzip, or a gzip that serves stream as well. */
static bool load_module(struct conf *cf, void *field)
{
    (void)field;
    struct str name = str_drop(cf->args[0], (size_t)(str_rfind_char(cf->args[0], '/') + 1));
    name = without_suffix(without_suffix(without_suffix(name, STR(".so")), STR("_module")), STR("_filter"));
    str_skip(&name, "ngx_");
    struct str bare = name;
    if (!str_skip(&bare, "http_"))
        str_skip(&bare, "stream_");
    if (module_find(pool_str(cf->pool, name).ptr) || module_find(pool_str(cf->pool, bare).ptr) ||
        module_find(pool_join(cf->pool, name, STR("_core")).ptr))
        return true;
    return conf_error(cf,
                      "module \"%s\" is not built in, and weir loads none at run time; \"weir -V\" lists the "
                      "modules, and \"configure --add-module\" adds one",
                      cf->args[0].ptr);
}

static void begin(struct conf *cf)
{
    struct core_conf *conf = conf_edit(cf, cf->cycle->root, core_slot);
    conf->rlimit_nofile = conf->rlimit_core = conf->rlimit_memlock = -1;
}

static void finish_main_block(struct conf *cf)
{
    if (cf->scope->parent)
        return;
    struct core_conf *conf = conf_edit(cf, cf->scope, core_slot);
    if (!conf->user.ptr)
        find_account(cf, conf, (struct account_names){WEIR_USER, *WEIR_GROUP ? WEIR_GROUP : NULL});
    if (!conf->pid_path.ptr)
        conf->pid_path = conf_prefix_path(cf, STR(WEIR_PID_PATH));
    cf->cycle->loop_count = MAX(conf->loops, 1);
}

static const struct conf_name debug_points[] = {{"stop", DEBUG_POINTS_STOP}, {"abort", DEBUG_POINTS_ABORT}, {0}};

static const struct directive directives[] = {
    {"daemon", IN_MAIN, CONF_FLAG(struct core_conf, daemon), "on",
     "Go into the background once listening. As a container's first process, weir stays in the foreground."},
    {"master_process", IN_MAIN, CONF_FLAG(struct core_conf, master_process), "on",
     "With off, one process does everything: it keeps its user, and nothing restarts it after a crash."},
    {"pid", IN_MAIN, CONF_CUSTOM(struct core_conf, pid_path, set_prefix_path, 1, 1, "file", 0), NULL,
     "The file that holds the master's process ID while it is listening. The build names the default."},
    {"user", IN_MAIN, CONF_CUSTOM(struct core_conf, user, set_user, 1, 2, "user [group]", 0), NULL,
     "Whom the worker runs as when the master is root. The build names the default, usually nobody."},
    {"worker_processes", IN_MAIN, CONF_CUSTOM(struct core_conf, loops, set_loops, 1, 1, "number | auto", 0), "1",
     "How many event loops, each a thread, the worker runs. auto is one for each usable CPU."},
    {"worker_cpu_affinity", IN_MAIN,
     CONF_CUSTOM(struct core_conf, affinity, set_affinity, 1, CONF_MANY, "cpumask ... | auto [cpumask]", 0), NULL,
     "Bind each loop to a set of CPUs; the last mask serves any further loops. auto gives each loop one CPU."},
    {"worker_priority", IN_MAIN, CONF_CUSTOM(struct core_conf, priority, set_priority, 1, 1, "number", 0), "0",
     "The worker's nice value; a negative one means a higher priority."},
    {"worker_rlimit_nofile", IN_MAIN, CONF_RANGE(struct core_conf, rlimit_nofile, 1, INT32_MAX), NULL,
     "How many descriptors each loop may use. Without it, the worker may use as many as the hard limit allows."},
    {"worker_rlimit_core", IN_MAIN, CONF_CUSTOM(struct core_conf, rlimit_core, set_size_limit, 1, 1, "size", 0), NULL,
     "The largest core file that the worker may leave."},
    {"worker_rlimit_memlock", IN_MAIN, CONF_CUSTOM(struct core_conf, rlimit_memlock, set_size_limit, 1, 1, "size", 0),
     NULL, "How much memory the worker may lock, which io_uring counts against on older kernels."},
    {"worker_shutdown_timeout", IN_MAIN, CONF_MSEC(struct core_conf, shutdown_timeout), "0",
     "How long requests and sessions may go on after a reload or a graceful shutdown. 0 is for ever."},
    {"max_draining_cycles", IN_MAIN, CONF_NUMBER(struct core_conf, max_draining_cycles), "0",
     "How many replaced configurations may still have work in progress; beyond that, the oldest one's is ended. "
     "0 is any number."},
    {"working_directory", IN_MAIN,
     CONF_CUSTOM(struct core_conf, working_directory, set_prefix_path, 1, 1, "directory", 0), NULL,
     "The worker's current directory, where its core files go."},
    {"env", IN_MAIN, CONF_CUSTOM(struct core_conf, env, add_env, 1, 1, "variable[=value]", CONF_REPEAT), NULL,
     "Keep or set a variable in the worker's environment, which otherwise holds only TZ."},
    {"thread_pool", IN_MAIN,
     CONF_CUSTOM(struct core_conf, thread_pools, add_thread_pool, 2, 3, "name threads=number [max_queue=number]",
                 CONF_REPEAT),
     NULL, "Sizes the pool for blocking work. There is one pool, as large as all that are named together."},
    {"debug_points", IN_MAIN, CONF_ENUM(struct core_conf, debug_points, debug_points), NULL,
     "Stop or abort a worker that finds requests still open as it exits, for a debugger to look at."},
    {"load_module", IN_MAIN, CONF_ACTION(load_module, 1, 1, "file", CONF_REPEAT), NULL,
     "Checks that the module is built in. nginx's file names are understood."},
    {0},
};

static const char *const inert_directives[] = {"lock_file", "pcre_jit", "timer_resolution", NULL};

const struct module core_module = {
    .name = "core",
    .directives = directives,
    .inert_directives = inert_directives,
    .conf_size = sizeof(struct core_conf),
    .begin = begin,
    .finish_scope = finish_main_block,
};
