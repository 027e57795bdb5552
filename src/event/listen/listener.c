/* Keeps a loop's listeners in step with its cycle, and accepts connections from them. */
#include "event/listen/listener.h"

#include "event/listen/addresses.h"
#include "event/process.h"

#include <errno.h>
#include <fcntl.h>
#include <sys/stat.h>
#include <unistd.h>

enum { KEY_SIZE = ADDR_TEXT_SIZE + 32 };

/* Accepts from one socket, and lasts until its last acceptor is done. */
struct gate {
    struct listener *listener;
    int fd;
    struct acceptor *acceptor; /* NULL while it rests, and once it is closed */
    unsigned unfinished;
    bool closed;
    struct timer rest;
};

/* A connection on its way to another loop. */
struct handoff {
    struct message message;
    struct listener_identity identity;
    int fd;
    struct addr remote;
};

static _Thread_local struct {
    struct list all;
    struct table by_identity;
    unsigned closing_gates;
    bool quitting;
} here;

bool worker_is_quitting(void)
{
    return here.quitting;
}

static struct listener *listener_for(const struct listener_identity *identity)
{
    char buffer[KEY_SIZE];
    struct text key = TEXT_ON(buffer, NULL);
    text_hex_number(&key, (uintptr_t)identity->service);
    text_char(&key, identity->type == SOCK_STREAM ? '/' : '|');
    text_addr(&key, &identity->addr, true);
    struct listener *listener = table_get(&here.by_identity, text_str(&key));
    if (listener)
        return listener;

    listener = memory_zeroed(sizeof(*listener) + key.len);
    listener->identity = *identity;
    listener->is_wildcard = addr_is_wildcard(&identity->addr);
    listener->key = str_of(memcpy(listener + 1, key.ptr, key.len), key.len);
    table_put(&here.by_identity, listener->key, listener);
    list_append(&here.all, &listener->link);
    return listener;
}

const struct binding *listener_binding(const struct listener *listener, const struct addr *local)
{
    if (listener->binding && !listener->is_shared)
        return listener->binding;
    const struct binding *binding = local ? binding_for_address(cycle_current, local, listener->identity.type) : NULL;
    return binding && binding->service == listener->identity.service ? binding : listener->binding;
}

void client_move(struct client *client, const struct binding *binding, const struct addr *local)
{
    client->listener = listener_for(&(struct listener_identity){binding->service, binding->type, binding->addr});
    client_set_local(client, local);
    if (binding->proxy_protocol) {
        free(client->proxied);
        client->proxied = NULL;
    }
}

static void log_failure(const struct listener *listener, enum log_level level, int error, const char *call)
{
    char buffer[ADDR_TEXT_SIZE];
    struct text address = TEXT_ON(buffer, NULL);
    text_addr(&address, &listener->identity.addr, true);
    log_error(NULL, level, error, "%s on %s failed", call, text_str(&address).ptr);
}

static void receive_handoff(struct message *message)
{
    struct handoff *handoff = CONTAINER_OF(message, struct handoff, message);
    clients_arrived();
    clients_admit(listener_for(&handoff->identity), handoff->fd, &handoff->remote);
    free(handoff);
}

/* Stops accepting for a while, so that an error that lasts does not spin the loop. */
static void rest_after_error(struct gate *gate, int error)
{
    if (!gate->acceptor)
        return;
    acceptor_stop(gate->acceptor);
    gate->acceptor = NULL;
    bool passing = error == ECONNABORTED || error == EPROTO || error == EINTR || error == EAGAIN;
    bool exhausted = error == EMFILE || error == ENFILE;
    if (exhausted)
        conn_close_spares();
    if (exhausted && clients_free_descriptors())
        passing = true;
    if (!passing)
        log_failure(gate->listener, LEVEL_CRIT, error, "accept4()");
    timer_set(&gate->rest, passing ? 1 : MAX(events_conf(cycle_current->root)->accept_error_delay, 1));
}

static void on_accept(void *owner, int fd, const struct addr *remote)
{
    struct gate *gate = owner;
    if (fd < 0) {
        rest_after_error(gate, -fd);
        return;
    }
    int other = gate->listener->spreads && !gate->closed ? clients_choose_loop() : -1;
    if (other < 0) {
        clients_admit(gate->listener, fd, remote);
        return;
    }
    struct handoff *handoff = memory_raw(sizeof(*handoff));
    *handoff = (struct handoff){{receive_handoff}, gate->listener->identity, fd, *remote};
    loop_post(loop_by_index((unsigned)other), &handoff->message);
}

static void release_gate(void *owner)
{
    struct gate *gate = owner;
    if (--gate->unfinished)
        return;
    here.closing_gates--;
    close(gate->fd);
    free(gate);
}

static void start_accepting(struct timer *rest)
{
    struct gate *gate = CONTAINER_OF(rest, struct gate, rest);
    gate->unfinished++;
    gate->acceptor = acceptor_start(gate->fd, on_accept, release_gate, gate);
}

static void close_gate(struct gate *gate)
{
    gate->closed = true;
    here.closing_gates++;
    timer_stop(&gate->rest);
    if (gate->acceptor)
        acceptor_stop(gate->acceptor);
    gate->acceptor = NULL;
    release_gate(gate);
}

static void close_listener(struct listener *listener)
{
    if (listener->gate)
        close_gate(listener->gate);
    if (listener->has_datagrams)
        listener->identity.service->close_datagrams(listener->datagrams);
    listener->gate = NULL;
    listener->has_datagrams = false;
    listener->socket = 0;
}

/* Each loop has a descriptor of its own, so none has to wait for another to close it. */
static void open_listener(struct listener *listener, int shared_fd, ino_t socket)
{
    int fd = fcntl(shared_fd, F_DUPFD_CLOEXEC, 0);
    if (fd < 0) {
        log_failure(listener, LEVEL_ALERT, errno, "dup()");
        return;
    }
    listener->socket = socket;
    if (listener->identity.type == SOCK_DGRAM) {
        listener->has_datagrams = true;
        listener->datagrams = listener->identity.service->open_datagrams(fd, listener);
        return;
    }
    listener->gate = NEW(struct gate);
    *listener->gate = (struct gate){.listener = listener, .fd = fd, .unfinished = 1, .rest = {start_accepting}};
    start_accepting(&listener->gate->rest);
}

/* The descriptor that this loop has for an address, or -1. */
static int own_socket(const struct listen_address *address)
{
    if (!address->socket_count)
        return -1;
    if (address->socket_count > 1)
        return address->fds[thread_loop_index];
    /* A unix socket cannot be split, and a session's datagrams must all reach one loop. */
    return address->binding.type == SOCK_STREAM || thread_loop_index == 0 ? address->fds[0] : -1;
}

static void follow_address(const struct listen_address *address)
{
    const struct binding *binding = &address->binding;
    struct listener_identity identity = {binding->service, binding->type, binding->addr};
    struct listener *listener = listener_for(&identity);
    listener->binding = binding;
    listener->is_shared = address->is_shared;
    listener->spreads = address->socket_count < cycle_current->loop_count;
}

void listeners_update(const struct cycle *previous)
{
    LIST_FOR(listener, &here.all, struct listener, link)
        listener->binding = NULL;
    const binding_array *bindings = listen_bindings(cycle_current);
    ARRAY_FOR(binding, bindings) {
        if (own_socket(address_of(*binding)) >= 0)
            follow_address(address_of(*binding));
    }
    LIST_FOR(listener, &here.all, struct listener, link) {
        if (!listener->binding)
            close_listener(listener);
    }
    if (previous)
        clients_drain_displaced(previous);
}

void listeners_open(void)
{
    LIST_FOR(listener, &here.all, struct listener, link) {
        if (!listener->binding)
            continue;
        int fd = own_socket(address_of(listener->binding));
        struct stat status;
        if (fstat(fd, &status) != 0) {
            log_failure(listener, LEVEL_ALERT, errno, "fstat()");
        } else if (status.st_ino != listener->socket) {
            close_listener(listener);
            open_listener(listener, fd, status.st_ino);
        }
    }
}

void listeners_quit(void)
{
    here.quitting = true;
    LIST_FOR(listener, &here.all, struct listener, link)
        close_listener(listener);
    clients_notify_all(CLIENT_DRAIN);
}

bool listeners_are_closing(void)
{
    return here.closing_gates != 0;
}

void listeners_free(void)
{
    LIST_FOR(listener, &here.all, struct listener, link) {
        link_remove(&listener->link);
        free(listener);
    }
    table_clear(&here.by_identity);
}
