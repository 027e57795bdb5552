/* The io_uring engine. Small messages cost no system call of their own: they come by multishot receive into
 * provided buffers, and leave with the turn's one submit. A connection that moves bulk data is polled instead,
 * since multishot receive knows neither back-pressure nor splice. */
#include "config.h"
#include "event/engine.h"
#include "event/message.h"

#if WEIR_HAVE_LIBURING

#include "core/context.h"
#include "core/log.h"
#include "os/memory.h"

#include <errno.h>
#include <liburing.h>
#include <poll.h>
#include <sys/epoll.h>
#include <sys/mman.h>
#include <unistd.h>

#define SUBMISSIONS 512
#define COMPLETIONS 4096
#define BUFFER_COUNT 256
#define BUFFER_BATCH 16  /* they come into use as load demands, so that a quiet loop touches few */
#define BUFFER_SIZE 4032 /* not a power of two, or all would start in the same cache sets */
#define FULL_BUFFERS_FOR_BULK 4
#define MESSAGES 64
#define SPANS_PER_MESSAGE 16
#define GATHER_NS 100000
#define MOST_GATHERED 16
#define LEAST_GATHERED 4
#define MISSES_BEFORE_REST 8
#define GATHER_FROM 48 /* open requests and sessions */
#define GATHER_REST_MS 50

/* In the low bits of an operation's user data, below the address of its object. */
enum operation { OP_CANCEL, OP_RECEIVE, OP_SEND, OP_READABLE, OP_WRITABLE, OP_WATCH, OP_ACCEPT, OP_MASK = 7 };

struct uring {
    /* First, because the kernel wants the ring on a page boundary. */
    struct io_uring_buf ring_entries[BUFFER_COUNT];
    char buffers[BUFFER_COUNT][BUFFER_SIZE];
    struct io_uring ring;
    /* These must stay in place until they are submitted. */
    struct gathered {
        struct msghdr header;
        struct iovec vector[SPANS_PER_MESSAGE];
    } messages[MESSAGES];
    unsigned message_count;
    unsigned short buffers_in_use;
    unsigned sends; /* not yet completed */
    uint64_t gathers_after;
    unsigned misses;
};

static _Thread_local struct uring *uring;

static void give_buffer(unsigned short id)
{
    struct io_uring_buf_ring *ring = (struct io_uring_buf_ring *)uring->ring_entries;

    io_uring_buf_ring_add(ring, uring->buffers[id], BUFFER_SIZE, id, BUFFER_COUNT - 1, 0);
    io_uring_buf_ring_advance(ring, 1);
}

static bool give_more_buffers(void)
{
    if (uring->buffers_in_use == BUFFER_COUNT)
        return false;
    for (int i = 0; i < BUFFER_BATCH; i++)
        give_buffer(uring->buffers_in_use++);
    return true;
}

/* A kernel that knows these flags, Linux 6.1, has everything else that is used here. */
static bool open_engine(void)
{
    struct io_uring_params params = {.cq_entries = COMPLETIONS,
                                     .flags = IORING_SETUP_SINGLE_ISSUER | IORING_SETUP_DEFER_TASKRUN |
                                              IORING_SETUP_SUBMIT_ALL | IORING_SETUP_CQSIZE};

    uring = mmap(NULL, sizeof *uring, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    if (uring == MAP_FAILED)
        return false;
    int result = io_uring_queue_init_params(SUBMISSIONS, &uring->ring, &params);
    if (result == 0) {
        struct io_uring_buf_reg buffers = {.ring_addr = (uintptr_t)uring->ring_entries, .ring_entries = BUFFER_COUNT};

        result = io_uring_register_buf_ring(&uring->ring, &buffers, 0);
        if (result < 0)
            io_uring_queue_exit(&uring->ring);
    }
    if (result < 0) {
        munmap(uring, sizeof *uring);
        errno = -result;
        return false;
    }
    io_uring_register_ring_fd(&uring->ring);
    return give_more_buffers();
}

static void close_engine(void)
{
    io_uring_queue_exit(&uring->ring);
    munmap(uring, sizeof *uring);
}

static void submit(void)
{
    while (io_uring_sq_ready(&uring->ring)) {
        int result = io_uring_submit(&uring->ring);

        if (result < 0 && result != -EINTR && result != -EAGAIN && result != -ENOMEM) {
            log_error(NULL, LEVEL_ALERT, -result, "io_uring_enter() failed");
            abort();
        }
    }
    uring->message_count = 0;
}

static struct io_uring_sqe *next_entry(void)
{
    if (!io_uring_sq_space_left(&uring->ring))
        submit();
    return io_uring_get_sqe(&uring->ring);
}

static uint64_t tagged(const void *object, enum operation operation)
{
    return (uintptr_t)object | operation;
}

static void cancel(const void *object, enum operation operation)
{
    struct io_uring_sqe *entry = next_entry();

    io_uring_prep_cancel64(entry, tagged(object, operation), 0);
    entry->flags |= IOSQE_CQE_SKIP_SUCCESS;
    entry->user_data = OP_CANCEL;
}

static void poll_once(int fd, unsigned events, const void *object, enum operation operation)
{
    struct io_uring_sqe *entry = next_entry();

    io_uring_prep_poll_add(entry, fd, events);
    entry->user_data = tagged(object, operation);
}

static void update_watch(struct watch *watch)
{
    if (watch->armed) {
        if (watch->armed != watch->events && !watch->cancelling) {
            watch->cancelling = true;
            cancel(watch, OP_WATCH);
        }
    } else if (watch->events) {
        watch->armed = watch->events;
        poll_once(watch->fd, (watch->events & WATCH_READ ? POLLIN : 0) | (watch->events & WATCH_WRITE ? POLLOUT : 0),
                  watch, OP_WATCH);
    } else if (!watch->handler) {
        watch_release(watch);
    }
}

static void complete_watch(struct watch *watch, int result)
{
    const unsigned broken = POLLERR | POLLHUP;
    unsigned found = result >= 0 ? (unsigned)result : result == -ECANCELED ? 0 : broken;
    unsigned ready = (found & (POLLIN | broken) ? WATCH_READ : 0) | (found & (POLLOUT | broken) ? WATCH_WRITE : 0);

    watch->armed = 0;
    watch->cancelling = false;
    if (ready & watch->events)
        watch->handler(watch->owner, watch->fd, ready & watch->events);
    update_watch(watch);
}

static void update_acceptor(struct acceptor *acceptor)
{
    if (acceptor->stopped) {
        if (acceptor->armed)
            cancel(acceptor, OP_ACCEPT);
        else
            acceptor_release(acceptor);
        return;
    }
    struct io_uring_sqe *entry = next_entry();

    io_uring_prep_multishot_accept(entry, acceptor->fd, NULL, NULL, SOCK_NONBLOCK | SOCK_CLOEXEC);
    entry->user_data = tagged(acceptor, OP_ACCEPT);
    acceptor->armed = true;
}

static void complete_accept(struct acceptor *acceptor, int result, bool more)
{
    bool passing = result >= 0 || result == -ECONNABORTED || result == -EINTR || result == -EAGAIN;

    acceptor->armed = more;
    if (result >= 0) {
        struct addr remote = {.len = sizeof remote.local};

        if (getpeername(result, &remote.any, &remote.len) == 0)
            acceptor->handler(acceptor->owner, result, &remote);
        else
            close(result);
    } else if (!passing && !acceptor->stopped) {
        acceptor->handler(acceptor->owner, result, NULL);
    }
    if (!more && (passing || acceptor->stopped))
        update_acceptor(acceptor);
}

static void update_input(struct conn *conn)
{
    bool wanted = conn_wants_input(conn);

    if (conn->receiving) {
        if ((conn->bulk || !wanted) && !conn->receive_cancelled) {
            conn->receive_cancelled = true;
            cancel(conn, OP_RECEIVE);
        }
        return;
    }
    if (!wanted || conn->polling || conn->readable)
        return;
    conn->pending++;
    if (conn->bulk) {
        conn->polling = true;
        poll_once(conn->fd, POLLIN | POLLRDHUP, conn, OP_READABLE);
        return;
    }
    struct io_uring_sqe *entry = next_entry();

    io_uring_prep_recv_multishot(entry, conn->fd, NULL, 0, 0);
    entry->flags |= IOSQE_BUFFER_SELECT;
    entry->buf_group = 0;
    entry->user_data = tagged(conn, OP_RECEIVE);
    conn->receiving = true;
    conn->receive_cancelled = false;
}

static void update_conn(struct conn *conn)
{
    update_input(conn);
    if (conn->blocked && !conn->awaits_room && !conn->closed) {
        conn->awaits_room = true;
        conn->pending++;
        poll_once(conn->fd, POLLOUT, conn, OP_WRITABLE);
    }
}

static void remove_conn(struct conn *conn)
{
    update_input(conn);
    if (conn->polling)
        cancel(conn, OP_READABLE);
    if (conn->awaits_room)
        cancel(conn, OP_WRITABLE);
}

/* MSG_DONTWAIT makes the send complete during the submit, so the queue is pinned for no longer than that. */
static void send_later(struct conn *conn, const struct chain *queue)
{
    const int flags = MSG_DONTWAIT | MSG_NOSIGNAL;

    if (uring->message_count == MESSAGES)
        submit();
    struct io_uring_sqe *entry = next_entry();
    size_t len = queue->len;

    if (queue->first == queue->last) {
        io_uring_prep_send(entry, conn->fd, queue->first->ptr, len, flags);
    } else {
        struct gathered *message = &uring->messages[uring->message_count++];
        size_t count = chain_gather(queue, message->vector, SPANS_PER_MESSAGE, &len);

        message->header = (struct msghdr){.msg_iov = message->vector, .msg_iovlen = count};
        io_uring_prep_sendmsg(entry, conn->fd, &message->header, flags | message_more_flag(queue, len));
    }
    entry->user_data = tagged(conn, OP_SEND);
    uring->sends++;
    conn->pending++;
}

static void complete_receive(struct conn *conn, int result, unsigned flags)
{
    conn->receiving = flags & IORING_CQE_F_MORE;
    if (result > 0) {
        unsigned short id = (unsigned short)(flags >> IORING_CQE_BUFFER_SHIFT);

        conn->full_reads = result == BUFFER_SIZE ? conn->full_reads + 1 : 0;
        conn->bulk |= conn->full_reads >= FULL_BUFFERS_FOR_BULK;
        conn_on_received(conn, uring->buffers[id], result);
        give_buffer(id);
        return;
    }
    if (flags & IORING_CQE_F_BUFFER)
        give_buffer((unsigned short)(flags >> IORING_CQE_BUFFER_SHIFT));
    if (result == -ENOBUFS)
        conn->bulk |= !give_more_buffers();
    else if (result != -ECANCELED)
        conn_on_received(conn, NULL, result);
}

static void complete_conn(struct conn *conn, enum operation operation, int result, unsigned flags)
{
    conn->pending -= !(flags & IORING_CQE_F_MORE);
    if (operation == OP_RECEIVE) {
        complete_receive(conn, result, flags);
    } else if (operation == OP_SEND) {
        uring->sends--;
        conn_on_sent(conn, result);
    } else if (operation == OP_READABLE) {
        conn->polling = false;
        conn_on_readable(conn);
    } else {
        conn->awaits_room = false;
        conn->hung_up |= result < 0 || result & (POLLERR | POLLHUP);
        conn_on_writable(conn);
    }
    if (!conn->closed)
        update_conn(conn);
    else if (!conn->pending)
        conn_wake(conn);
}

/* Waking for each event costs more than handling it. So a loop with much in progress waits a moment for several,
 * and gives that up for a while when they do not come. */
static bool gather_events(void)
{
    struct __kernel_timespec timeout = {0, GATHER_NS};
    struct io_uring_cqe *completion;

    if (context_count() < GATHER_FROM || clock_now() < uring->gathers_after)
        return false;
    io_uring_submit_and_wait_timeout(&uring->ring, &completion, uring->sends + MOST_GATHERED, &timeout, NULL);
    uring->misses = io_uring_cq_ready(&uring->ring) >= uring->sends + LEAST_GATHERED ? 0 : uring->misses + 1;
    if (uring->misses >= MISSES_BEFORE_REST) {
        uring->misses = 0;
        uring->gathers_after = clock_now() + GATHER_REST_MS;
    }
    return true;
}

static void wait_for_events(int ms)
{
    struct __kernel_timespec timeout = {ms / 1000, ms % 1000 * 1000000LL};
    struct io_uring_cqe *completion;

    if (ms == 0)
        io_uring_submit_and_get_events(&uring->ring);
    else if (!gather_events())
        io_uring_submit_and_wait_timeout(&uring->ring, &completion, 1, ms < 0 ? NULL : &timeout, NULL);
    submit();
    clock_update();
    for (unsigned left = io_uring_cq_ready(&uring->ring); left && io_uring_peek_cqe(&uring->ring, &completion) == 0;
         left--) {
        enum operation operation = completion->user_data & OP_MASK;
        void *object = (void *)(uintptr_t)(completion->user_data & ~(uint64_t)OP_MASK);
        int result = completion->res;
        unsigned flags = completion->flags;

        io_uring_cqe_seen(&uring->ring, completion);
        if (operation == OP_WATCH)
            complete_watch(object, result);
        else if (operation == OP_ACCEPT)
            complete_accept(object, result, flags & IORING_CQE_F_MORE);
        else if (operation != OP_CANCEL)
            complete_conn(object, operation, result, flags);
    }
}

const struct engine uring_engine = {
    .name = "io_uring",
    .open = open_engine,
    .close = close_engine,
    .wait = wait_for_events,
    .update_watch = update_watch,
    .update_acceptor = update_acceptor,
    .add_conn = update_conn,
    .update_conn = update_conn,
    .send = send_later,
    .remove_conn = remove_conn,
};

#endif
