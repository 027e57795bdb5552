/* A whole weir inside the fuzzer's process and thread. */
#include "rig.h"
#include "config.h"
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

#if WEIR_HAVE_SSL
#include <openssl/pem.h>
#endif

#define QUIET_TURNS 6
#define STUCK_AFTER_MS 5000

struct peer_end {
    int fd;
    struct str unsent;
    bool waits; /* to be spoken to: an HTTP/2 response before its request would end the connection */
};

static char directory[] = "/tmp/weir-fuzz-XXXXXX";
static int back;
static struct peer_end front, backend;
static const struct rig_client *client; /* NULL once it has gone */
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

void rig_write(const char *name, struct str content)
{
    int fd = open(name, O_CREAT | O_TRUNC | O_WRONLY, 0644);

    need(file_write_all(fd, content.ptr, content.len) && close(fd) == 0, name);
}

static void write_certificate(void)
{
#if WEIR_HAVE_SSL
    EVP_PKEY *key = EVP_EC_gen("P-256");
    X509 *certificate = X509_new();
    FILE *file = fopen("certificate", "we");

    need(key && certificate && file && X509_set_pubkey(certificate, key) &&
             X509_gmtime_adj(X509_getm_notBefore(certificate), 0) &&
             X509_gmtime_adj(X509_getm_notAfter(certificate), 86400) && X509_sign(certificate, key, EVP_sha256()) &&
             PEM_write_X509(file, certificate) && PEM_write_PrivateKey(file, key, NULL, NULL, 0, NULL, NULL) &&
             fclose(file) == 0,
         "certificate");
    X509_free(certificate);
    EVP_PKEY_free(key);
#endif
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
    rig_write("weir.conf", pool_printf(pool, "events {} %s", configuration));
    rig_write("file", STR("0123456789 <!--# echo var=\"uri\" --> abcdefghijklmnopqrstuvwxyz\n"));
    write_certificate();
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
    ssize_t put = piece.len && !end->waits ? write(end->fd, piece.ptr, piece.len) : 0;

    end->unsent = str_drop(end->unsent, (size_t)MAX(put, 0));
    end->waits &= got <= 0;
    if (got == 0)
        hang_up(end);
    return got >= 0 || put > 0;
}

static void on_turn(struct defer *defer)
{
    int fd = accept4(back, NULL, NULL, SOCK_NONBLOCK);

    if (fd >= 0) {
        hang_up(&backend);
        backend = (struct peer_end){fd, backend_answer, true};
    }
    enum rig_move move = client ? client->play() : RIG_QUIET;
    bool backend_moved = play(&backend);

    if (move == RIG_GONE)
        client = NULL;
    quiet_turns = fd >= 0 || move != RIG_QUIET || backend_moved || work_awaited() ? 0 : quiet_turns + 1;
    if (quiet_turns >= QUIET_TURNS) {
        quiet_turns = 0;
        if (backend.fd >= 0)
            hang_up(&backend);
        else if (client)
            client->hang_up();
    }
    if (!client && backend.fd < 0 && !context_count() && !clients_count()) {
        loop_break();
        return;
    }
    errno = ETIMEDOUT;
    need(client || clock_now() - began < STUCK_AFTER_MS, "a request outlives its connections");
    loop_defer_to_next_turn(defer);
}

void rig_converse(const struct rig_client *player, struct str answer, size_t step)
{
    static struct defer turn = {on_turn};
    uint64_t accepted = connection_totals().accepted;

    client = player;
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

static enum rig_move play_front(void)
{
    bool moved = play(&front);

    return front.fd < 0 ? RIG_GONE : moved ? RIG_MOVED : RIG_QUIET;
}

static void hang_up_front(void)
{
    hang_up(&front);
}

void rig_talk(struct str request, struct str answer, size_t step)
{
    static const struct rig_client player = {play_front, hang_up_front};

    front = (struct peer_end){unix_socket("unix:front", false), request};
    rig_converse(&player, answer, step);
}

struct str rig_h2_frames(struct pool *pool, struct str script)
{
    struct text frames = TEXT_IN(pool);

    while (script.len >= 4) {
        const char *step = script.ptr;
        struct str payload = str_take(str_drop(script, 4), (uint8_t)step[3]);
        size_t len = payload.len + (step[0] & 0x80 && payload.len ? 255 : 0);
        const char head[] = {0, (char)(len >> 8), (char)len, (char)(step[0] & 0x7f), step[1], 0, 0, 0, step[2]};

        text_add(&frames, str_of(head, sizeof head));
        text_add(&frames, payload);
        for (; len > payload.len; len--)
            text_char(&frames, payload.ptr[payload.len - 1]);
        script = str_drop(script, 4 + payload.len);
    }
    return text_str(&frames);
}

size_t rig_take_step(struct str *input)
{
    size_t step = input->len && input->ptr[0] >= '1' && input->ptr[0] <= '9' ? (size_t)(input->ptr[0] - '0') : 0;

    *input = str_drop(*input, 1);
    return step ? step * step + input->len / 64 : 0;
}
