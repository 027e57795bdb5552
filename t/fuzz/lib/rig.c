/* A whole weir inside the fuzzer's process and thread. */
#include "rig.h"
#include "core/log_control.h"
#include "event/listen/listener.h"
#include "event/process/load.h"
#include "event/work.h"
#include "os/file.h"

#include <errno.h>
#include <fcntl.h>
#include <ftw.h>
#include <limits.h>
#include <signal.h>
#include <unistd.h>

#define QUIET_TURNS 6
#define STUCK_AFTER_MS 5000

struct peer_end {
    int fd;
    struct str unsent;
};

static char directory[] = "/tmp/weir-fuzz-XXXXXX";
static int back;
static struct peer_end client, backend;
static struct str backend_answer;
static size_t bytes_per_turn;
static unsigned quiet_turns;
static uint64_t began;

static void need(bool condition, const char *what)
{
    if (condition)
        return;
    perror(what);
    abort();
}

static int unix_socket(const char *name, bool listens)
{
    struct addr addr;
    int fd = socket(AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK, 0);

    need(addr_parse(&addr, str_c(name)), name);
    need(listens ? bind(fd, &addr.any, addr.len) == 0 && listen(fd, 64) == 0 : connect(fd, &addr.any, addr.len) == 0,
         name);
    return fd;
}

static void write_file(const char *name, struct str content)
{
    int fd = open(name, O_CREAT | O_WRONLY, 0644);

    need(file_write_all(fd, content.ptr, content.len) && close(fd) == 0, name);
}

static int remove_entry(const char *path, const struct stat *status, int kind, struct FTW *place)
{
    return remove(path);
}

static void remove_directory(void)
{
    work_finish();
    nftw(directory, remove_entry, 16, FTW_DEPTH | FTW_PHYS);
}

static struct cycle *load(const char *configuration)
{
    static struct cycle_options options = {.globals = "pid pid; error_log /dev/null info;", .error_log = "/dev/null"};
    static struct pool *pool;

    pool = pool_create();
    struct text transcript = TEXT_IN(pool), cause = TEXT_IN(pool);

    options.prefix = pool_printf(pool, "%s/", directory).ptr;
    options.conf_path = pool_printf(pool, "%s/weir.conf", directory).ptr;
    write_file("weir.conf", pool_printf(pool, "events {} %s", configuration));
    write_file("file", STR("0123456789 <!--# echo var=\"uri\" --> abcdefghijklmnopqrstuvwxyz\n"));
    struct cycle *cycle = load_configuration(&options, NULL, &transcript, &cause);
    need(cycle, text_str(&transcript).ptr);
    return cycle;
}

void rig_start(const char *configuration)
{
    if (cycle_current)
        return;
    signal(SIGPIPE, SIG_IGN);
    need(mkdtemp(directory) && chdir(directory) == 0, directory);
    atexit(remove_directory);
    modules_init();
    need(loop_create(0, ENGINE_EPOLL), "loop_create");
    struct cycle *cycle = load(configuration);

    back = unix_socket("unix:back", true);
    for (const struct module_entry *entry = module_entries; entry->module; entry++)
        if (cycle->in_use[*entry->slot] && entry->module->start)
            entry->module->start(cycle);
    cycle_current = cycle_hold(cycle);
    for (const struct module_entry *entry = module_entries; entry->module; entry++)
        if (cycle->in_use[*entry->slot] && entry->module->loop_start)
            entry->module->loop_start(cycle);
    listeners_update(NULL);
    listeners_open();
}

static void hang_up(struct peer_end *end)
{
    if (end->fd >= 0)
        close(end->fd);
    end->fd = -1;
}

/* Returns whether anything happened. */
static bool play(struct peer_end *end)
{
    static char ignored[65536];

    if (end->fd < 0)
        return false;
    ssize_t got = read(end->fd, ignored, sizeof ignored);
    struct str piece = bytes_per_turn ? str_take(end->unsent, bytes_per_turn) : end->unsent;
    ssize_t put = piece.len ? write(end->fd, piece.ptr, piece.len) : 0;

    end->unsent = str_drop(end->unsent, (size_t)MAX(put, 0));
    if (got == 0)
        hang_up(end);
    return got >= 0 || put > 0;
}

static void on_turn(struct defer *defer)
{
    int fd = accept4(back, NULL, NULL, SOCK_NONBLOCK);

    if (fd >= 0) {
        hang_up(&backend);
        backend = (struct peer_end){fd, backend_answer};
    }
    bool client_moved = play(&client), backend_moved = play(&backend);

    quiet_turns = fd >= 0 || client_moved || backend_moved || work_awaited() ? 0 : quiet_turns + 1;
    if (quiet_turns >= QUIET_TURNS && (backend.fd >= 0 || client.fd >= 0)) {
        hang_up(backend.fd >= 0 ? &backend : &client);
        quiet_turns = 0;
    }
    if (client.fd < 0 && backend.fd < 0 && !context_count() && !clients_count()) {
        loop_break();
        return;
    }
    errno = ETIMEDOUT;
    need(client.fd >= 0 || clock_now() - began < STUCK_AFTER_MS, "a request outlives its connections");
    loop_defer_to_next_turn(defer);
}

void rig_talk(struct str request, struct str answer, size_t step)
{
    static struct defer turn = {on_turn};
    uint64_t accepted = connection_totals().accepted;

    client = (struct peer_end){unix_socket("unix:front", false), request};
    backend.fd = -1;
    backend_answer = answer;
    bytes_per_turn = step;
    quiet_turns = 0;
    clock_update();
    began = clock_now();
    loop_defer_to_next_turn(&turn);
    loop_run();
    need(connection_totals().accepted > accepted, "weir did not take the connection");
}

size_t rig_take_step(struct str *input)
{
    size_t step = input->len && input->ptr[0] >= '1' && input->ptr[0] <= '9' ? (size_t)(input->ptr[0] - '0') : 0;

    *input = str_drop(*input, 1);
    return step ? step * step + input->len / 64 : 0;
}
