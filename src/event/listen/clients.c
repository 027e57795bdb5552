/* Counts a loop's clients, holds them to worker_connections, and tells them of reloads and shutdown. */
#include "core/counter.h"
#include "event/listen/listener.h"
#include "event/process.h"
#include "event/tls/tls.h"

#include <unistd.h>

/* A loop passes a connection on once it has this fraction more clients than another. */
enum { IMBALANCE = 16 };
enum { WARNING_INTERVAL_MS = 1000, SHED_FOR_DESCRIPTORS = 32, FIRST_REQUEST_GRACE_MS = 400 };

/* Its loop writes all but `expected`; any thread reads. */
struct tally {
    _Alignas(CACHE_LINE) _Atomic uint64_t accepted;
    _Atomic uint64_t dropped, active, idle;
    _Atomic uint64_t expected; /* connections that other loops have sent this way */
};

static struct tally tallies[THREAD_MAX_LOOPS];
static atomic_uint tallies_used;

static _Thread_local struct {
    struct list busy;
    struct list idle; /* the longest idle first */
    unsigned next_loop;
    uint64_t next_warning, next_alert;
} here;

static struct tally *own_tally(void)
{
    return &tallies[thread_loop_index];
}

size_t clients_count(void)
{
    return counter_read(&own_tally()->active);
}

struct connection_totals connection_totals(void)
{
    struct connection_totals totals = {0};
    for (unsigned i = 0; i < atomic_load_explicit(&tallies_used, memory_order_relaxed); i++) {
        totals.accepted += counter_read(&tallies[i].accepted);
        totals.dropped += counter_read(&tallies[i].dropped);
        totals.active += counter_read(&tallies[i].active);
        totals.idle += counter_read(&tallies[i].idle);
    }
    return totals;
}

static uint64_t load_of(unsigned loop)
{
    return counter_read(&tallies[loop].active) + counter_read(&tallies[loop].expected);
}

int clients_choose_loop(void)
{
    unsigned self = (unsigned)thread_loop_index;
    unsigned loops = cycle_current->loop_count;
    unsigned other = (self + 1 + here.next_loop++ % (loops - 1)) % loops;
    uint64_t own = load_of(self);
    bool is_full = own >= (uint64_t)events_conf(cycle_current->root)->connections;
    if (load_of(other) + (is_full ? 0 : own / IMBALANCE) >= own)
        return -1;
    atomic_fetch_add_explicit(&tallies[other].expected, 1, memory_order_relaxed);
    return (int)other;
}

void clients_arrived(void)
{
    atomic_fetch_sub_explicit(&own_tally()->expected, 1, memory_order_relaxed);
}

const struct binding *client_binding(struct client *client)
{
    const struct listener *listener = client->listener;
    if (LIKELY(listener->binding && !listener->is_shared))
        return listener->binding;
    return listener_binding(listener, client_local(client));
}

static void enlist(struct client *client)
{
    link_remove(&client->link);
    list_append(client->is_idle ? &here.idle : &here.busy, &client->link);
}

void client_set_idle(struct client *client, bool idle)
{
    if (client->is_idle == idle || !link_is_listed(&client->link))
        return;
    client->is_idle = idle;
    counter_add(&own_tally()->idle, idle ? 1 : -1);
    enlist(client);
}

void client_detach(struct client *client)
{
    if (link_is_listed(&client->link)) {
        client_set_idle(client, false);
        link_remove(&client->link);
        counter_add(&own_tally()->active, -1);
    }
    client->fd = -1;
    client_release(client);
}

static void notify(struct client *client, enum client_notice notice)
{
    if (notice == CLIENT_DRAIN && client->is_draining)
        return;
    client->is_draining = true;
    if (client->notify)
        client->notify(client, notice);
}

/* Whether a message that may repeat for every connection is due again. */
static bool is_due(uint64_t *next)
{
    if (clock_now() < *next)
        return false;
    *next = clock_now() + WARNING_INTERVAL_MS;
    return true;
}

/* Closes the client that has been idle longest, unless it has had under `grace` ms to begin its first request. */
static bool shed_one(uint64_t grace)
{
    struct client *oldest = LIST_FIRST_ITEM(&here.idle, struct client, link);
    if (!oldest || (!oldest->requests && clock_now() - oldest->started < grace))
        return false;
    client_set_idle(oldest, false);
    notify(oldest, CLIENT_ABORT);
    return true;
}

/* New clients can wait in the socket's queue, so one that has only just been accepted is spared. */
bool clients_free_descriptors(void)
{
    unsigned count = 0;
    while (count < SHED_FOR_DESCRIPTORS && shed_one(FIRST_REQUEST_GRACE_MS))
        count++;
    if (count && is_due(&here.next_warning))
        log_error(NULL, LEVEL_WARN, 0, "descriptors have run out, closing idle connections; see worker_rlimit_nofile");
    return count > 0;
}

static bool make_room(void)
{
    int64_t limit = events_conf(cycle_current->root)->connections;
    if (LIKELY(clients_count() < (size_t)limit))
        return true;
    bool made = shed_one(0);
    if (is_due(made ? &here.next_warning : &here.next_alert))
        log_error(NULL, made ? LEVEL_WARN : LEVEL_ALERT, 0, "%jd worker_connections are not enough%s", (intmax_t)limit,
                  made ? ", reusing connections" : "");
    return made;
}

struct client *client_attach(struct listener *listener, const struct addr *remote, const struct addr *local)
{
    struct tally *tally = own_tally();
    if (UNLIKELY(counter_read(&tally->accepted) == 0))
        atomic_store_explicit(&tallies_used, cycle_current->loop_count, memory_order_relaxed);
    counter_add(&tally->accepted, 1);
    if (!make_room()) {
        counter_add(&tally->dropped, 1);
        return NULL;
    }
    counter_add(&tally->active, 1);
    struct client *client = client_create();
    client->listener = listener;
    client->remote = *remote;
    client->started = clock_now();
    client->is_datagram = listener->identity.type == SOCK_DGRAM;
    client->is_debugged = networks_contain(&events_conf(cycle_current->root)->debugged, remote);
    if (!listener->is_wildcard)
        client->local = &listener->identity.addr;
    else if (local)
        client_set_local(client, local);
    enlist(client);
    return client;
}

void clients_admit(struct listener *listener, int fd, const struct addr *remote)
{
    struct client *client = client_attach(listener, remote, NULL);
    if (!client) {
        close(fd);
        return;
    }
    client->fd = fd;
    const struct binding *binding = client_binding(client);
    if (!binding) {
        close(fd);
        client_detach(client);
        return;
    }
    if (UNLIKELY(client->is_debugged) || log_wants(&(struct log){.scope = binding->default_server}, LEVEL_DEBUG))
        client_log(client, LEVEL_DEBUG, 0, NULL, "accepted as descriptor %d on loop %d", fd, thread_loop_index);
    binding->service->on_connection(fd, client_hold(client), binding);
    if (worker_is_quitting() && link_is_listed(&client->link))
        notify(client, CLIENT_DRAIN);
    client_release(client);
}

/* Calls `visit` once for each client, though it may close or move any of them. */
static void visit_clients(void (*visit)(struct client *client, const void *data), const void *data)
{
    struct list waiting = {0};
    struct list *lists[] = {&here.idle, &here.busy};
    for (size_t i = 0; i < COUNT_OF(lists); i++) {
        LIST_FOR(client, lists[i], struct client, link) {
            link_remove(&client->link);
            list_append(&waiting, &client->link);
        }
    }
    for (struct client *client; (client = LIST_FIRST_ITEM(&waiting, struct client, link));) {
        enlist(client);
        visit(client, data);
    }
}

static void notify_one(struct client *client, const void *notice)
{
    notify(client, *(const enum client_notice *)notice);
}

void clients_notify_all(enum client_notice notice)
{
    visit_clients(notify_one, &notice);
}

static bool keeps_its_place(struct client *client, const struct cycle *previous)
{
    const struct binding *now = client_binding(client);
    const struct addr *local = client_local(client);
    const struct binding *before = now && local ? binding_for_address(previous, local, now->type) : NULL;
    if (!now || (before && (before->ssl != now->ssl || before->proxy_protocol != now->proxy_protocol)))
        return false;
    return !(WEIR_HAVE_SSL && client->secure && !tls_still_admits(client, now));
}

static void drain_if_displaced(struct client *client, const void *previous)
{
    if (!client->is_draining && !keeps_its_place(client, previous))
        notify(client, CLIENT_DRAIN);
}

void clients_drain_displaced(const struct cycle *previous)
{
    visit_clients(drain_if_displaced, previous);
}

struct client_report {
    struct log log;
    const struct client *client;
};

static void describe_addr(struct log_details *details, const char *name, const struct addr *addr, bool with_port)
{
    char buffer[ADDR_TEXT_SIZE];
    struct text text = TEXT_ON(buffer, NULL);
    text_addr(&text, addr, with_port);
    log_detail(details, name, text_str(&text), DETAIL_BARE);
}

static void describe_client(const struct log *log, struct log_details *details)
{
    const struct client *client = CONTAINER_OF(log, const struct client_report, log)->client;
    describe_addr(details, "client", &client->remote, false);
    describe_addr(details, "server", &client->listener->identity.addr, true);
}

void client_log(struct client *client, enum log_level level, int error, const char *action, const char *format, ...)
{
    const struct binding *binding = cycle_current ? client_binding(client) : NULL;
    struct client_report report = {
        .log = {.scope = binding ? binding->default_server : NULL,
                .connection = client->number,
                .action = action,
                .describe = describe_client,
                .verbose = client->is_debugged},
        .client = client,
    };
    va_list args;
    va_start(args, format);
    log_verror(&report.log, level, error, format, args);
    va_end(args);
}
