/* The reading half of a connection: from the socket, through any layer, to the handler. */
#include "event/engine.h"
#include "os/memory.h"

#include <errno.h>
#include <fcntl.h>

#define READ_SIZE ((size_t)64 * 1024)
#define SHORT_READ 4096
#define READS_PER_TURN 4
#define SHORT_READS_TO_LEAVE_BULK 8
#define SPLICE_FROM ((size_t)16 * 1024)
#define SPLICE_SIZE ((size_t)1024 * 1024)

static _Thread_local char *scratch;

void conn_input_thread_end(void)
{
    free(scratch);
    scratch = NULL;
}

struct str conn_unread(const struct conn *conn)
{
    return str_drop(str_of(conn->stash.ptr, conn->stash.end), conn->stash.start);
}

void conn_free_input(struct conn *conn)
{
    free(conn->stash.ptr);
    conn->stash = (struct stash){0};
}

static void keep(struct stash *stash, struct str data)
{
    if (!data.len)
        return;
    if (data.len > stash->capacity - stash->end && stash->start) {
        stash->end -= stash->start;
        memmove(stash->ptr, stash->ptr + stash->start, stash->end);
        stash->start = 0;
    }
    if (data.len > stash->capacity - stash->end) {
        stash->capacity = (uint32_t)MAX((size_t)stash->capacity * 2, stash->end + data.len);
        stash->ptr = memory_resize(stash->ptr, stash->capacity);
    }
    memcpy(stash->ptr + stash->end, data.ptr, data.len);
    stash->end += (uint32_t)data.len;
}

static bool is_listening(const struct conn *conn)
{
    return !conn->closed && !conn->failed && !conn->paused && !conn->stash_is_wire;
}

/* Returns how much the handler took. */
static size_t offer(struct conn *conn, struct str data)
{
    size_t taken = 0;

    conn->offering = true;
    while (taken < data.len && is_listening(conn)) {
        conn->reoffer = false;
        size_t more = conn->handler->on_data(conn, str_drop(data, taken));

        taken += more;
        if (!more && !conn->reoffer)
            break;
    }
    conn->offering = false;
    return taken;
}

static void offer_stash(struct conn *conn)
{
    conn->stash.start += (uint32_t)offer(conn, conn_unread(conn));
    if (conn->stash.start == conn->stash.end)
        conn_free_input(conn);
}

void conn_deliver(struct conn *conn, struct str plain)
{
    assert(!conn->offering);
    if (conn->closed)
        return;
    if (!conn->stash.ptr) {
        keep(&conn->stash, str_drop(plain, offer(conn, plain)));
        return;
    }
    keep(&conn->stash, plain);
    offer_stash(conn);
}

/* Input that came before the layer did is the layer's. */
static void decode_stash(struct conn *conn)
{
    struct str wire = conn_unread(conn);
    char *memory = conn->stash.ptr;

    conn->stash = (struct stash){0};
    conn->stash_is_wire = false;
    if (wire.len)
        conn->layer->ops->decode(conn, wire);
    free(memory);
}

/* A paused connection reads on until it has something to hold, so that it notices a peer that leaves. */
bool conn_wants_input(const struct conn *conn)
{
    if (conn->closed || conn->failed || conn->connecting || conn->input_ended)
        return false;
    return !conn->paused || (!conn->stash.ptr && !conn->spliced);
}

void conn_on_received(struct conn *conn, const char *data, ssize_t result)
{
    if (conn->closed || conn->failed || conn->input_ended)
        return;
    if (result < 0 && conn->paused && conn->stash.ptr) {
        /* What came before the error is still to be delivered. */
        conn->input_error = (uint8_t)-result;
        conn->input_ended = true;
        return;
    }
    if (result <= 0) {
        conn_fail(conn, (int)-result);
        return;
    }
    conn->received += (size_t)result;
    conn_charge(conn, CONN_READ, (size_t)result);
    if (conn->stash_is_wire)
        decode_stash(conn);
    if (!conn->layer)
        conn_deliver(conn, str_of(data, (size_t)result));
    else if (!conn->closed && !conn->failed)
        conn->layer->ops->decode(conn, str_of(data, (size_t)result));
}

/* Returns false if there is no pipe to be had. */
static bool splice_in(struct conn *conn)
{
    int write_fd;
    struct block *pipe = pipe_take(&write_fd);
    struct chain bytes = {0};

    if (!pipe)
        return false;
    ssize_t got = splice(conn->fd, NULL, write_fd, NULL, MIN(conn->splice_budget, SPLICE_SIZE), SPLICE_F_NONBLOCK);
    int error = errno;

    chain_add_pipe(&bytes, pipe, (size_t)MAX(got, 0));
    block_release(pipe);
    if (got > 0) {
        conn->spliced = true;
        conn->short_reads = got < SHORT_READ ? conn->short_reads + 1 : 0;
        conn->received += (size_t)got;
        conn->splice_budget -= (size_t)got;
        conn->handler->on_spliced(conn, &bytes);
        chain_clear(&bytes);
    } else if (got < 0 && error == EAGAIN) {
        conn->readable = false;
    } else {
        conn_on_received(conn, NULL, got ? -error : 0);
    }
    return true;
}

static void copy_in(struct conn *conn, size_t most)
{
    /* After a spliced message comes a head, and then most likely another body to splice. */
    size_t size = MIN(conn->spliced ? SHORT_READ : READ_SIZE, most);

    if (!scratch)
        scratch = memory_raw(READ_SIZE);
    ssize_t got = recv(conn->fd, scratch, size, 0);
    if (got < 0 && (errno == EAGAIN || errno == EINTR)) {
        conn->readable = errno == EINTR;
        return;
    }
    conn->spliced = false;
    conn->readable = got == (ssize_t)size || (got > 0 && conn->hung_up);
    conn->short_reads = got < SHORT_READ ? conn->short_reads + 1 : 0;
    conn->bulk |= got >= (ssize_t)SPLICE_FROM;
    conn_on_received(conn, scratch, got < 0 ? -errno : got);
}

static bool may_splice(const struct conn *conn)
{
    return conn->splice_budget && conn->bulk && !conn->layer && !conn->meter && !conn->stash.ptr && !conn->paused &&
           (conn->spliced || conn->splice_budget >= SPLICE_FROM);
}

static void read_socket(struct conn *conn)
{
    for (int reads = 0; conn->readable && conn_wants_input(conn); reads++) {
        size_t most = conn_allowance(conn, CONN_READ);
        bool yields = reads == READS_PER_TURN;

        if (!most)
            return;

        /* One pipe at a time: it is written out before the next is filled. */
        if (!yields && may_splice(conn) && splice_in(conn))
            yields = conn->readable;
        else if (!yields)
            copy_in(conn, most);
        if (conn->short_reads >= SHORT_READS_TO_LEAVE_BULK && !conn->meter) {
            conn->bulk = conn->spliced = false;
            conn->short_reads = conn->full_reads = 0;
        }
        if (yields) {
            loop_defer_to_next_turn(&conn->wake);
            return;
        }
    }
}

void conn_on_readable(struct conn *conn)
{
    conn->readable = true;
    read_socket(conn);
}

void conn_continue_input(struct conn *conn)
{
    if (conn->stash_is_wire && !conn->failed)
        decode_stash(conn);
    else if (conn->stash.ptr)
        offer_stash(conn);
    read_socket(conn);
    conn_update_engine(conn);
    if (!conn->input_ended || conn->end_reported || conn->closed || conn->failed || conn->stash_is_wire ||
        (conn->paused && conn->stash.ptr))
        return;
    conn->end_reported = true;
    /* A write may have taken the reset from the socket, and then a read finds what looks like an orderly end. */
    if (conn->input_error || abs(conn->late_error) == ECONNRESET)
        conn_fail(conn, conn->input_error ? conn->input_error : ECONNRESET);
    else
        conn->handler->on_end(conn, 0);
}

static void look_again(struct conn *conn)
{
    conn->reoffer = true;
    if ((conn->stash.ptr && !conn->offering) || conn->readable || conn->input_ended)
        conn_wake(conn);
}

void conn_set_handler(struct conn *conn, const struct conn_handler *handler, void *owner)
{
    conn->handler = handler;
    conn->owner = owner;
    conn->end_reported = false;
    look_again(conn);
}

void conn_pause(struct conn *conn)
{
    conn->paused = true;
}

void conn_resume(struct conn *conn)
{
    if (!conn->paused)
        return;
    conn->paused = false;
    look_again(conn);
    conn_update_engine(conn);
}

bool conn_is_quiet(const struct conn *conn)
{
    char byte;

    return !conn->stash.ptr && !conn->input_ended && recv(conn->fd, &byte, 1, MSG_PEEK | MSG_DONTWAIT) < 0 &&
           errno == EAGAIN;
}
