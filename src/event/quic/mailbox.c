/* Passes datagrams between loops by message, and between workers by abstract unix sockets. */
#include "event/quic/mailbox.h"

#include "core/log.h"
#include "event/quic/endpoint.h"
#include "event/quic/secrets.h"
#include "os/random.h"

#include <errno.h>
#include <unistd.h>

enum { FIRST_ID = 2, BIND_ATTEMPTS = 16, READS_PER_TURN = 64, MOST_BYTES_ON_THE_WAY = 4 << 20, ENVELOPE_FORMAT = 1 };

/* It comes before a datagram's bytes. The two workers may be of different releases. */
struct envelope {
    uint8_t format;
    uint8_t loop; /* that read the datagram */
    uint16_t segment;
    struct sockaddr_in6 remote, local; /* or IPv4 addresses */
};

struct parcel {
    struct message message;
    struct datagram datagram;
    bool is_from_other_worker;
    char bytes[];
};

/* Written before any loop has a socket, and after all have finished with theirs. */
static struct {
    uint32_t id;
    int fd;
    struct watch *watch;
    char *buffer;
} mailbox = {.fd = -1};

static atomic_uint successor;
static atomic_size_t bytes_on_the_way[THREAD_MAX_LOOPS];
static _Thread_local int sender = -1;

static struct addr address_of_worker(uint32_t id)
{
    struct addr addr = {.local = {.sun_family = AF_UNIX}};
    int len = snprintf(addr.local.sun_path + 1, sizeof(addr.local.sun_path) - 1, "weir-quic-%06x", id);
    addr.len = (socklen_t)(offsetof(struct sockaddr_un, sun_path) + 1 + (size_t)len);
    return addr;
}

static int open_socket(void)
{
    return socket(AF_UNIX, SOCK_DGRAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);
}

/* The name is random, so that nobody can take it first. */
static bool bind_to_new_id(void)
{
    random_bytes(&mailbox.id, sizeof(mailbox.id));
    mailbox.id = FIRST_ID + mailbox.id % (QUIC_WORKER_IDS - FIRST_ID);
    struct addr addr = address_of_worker(mailbox.id);
    return mailbox.fd >= 0 && setsockopt(mailbox.fd, SOL_SOCKET, SO_PASSCRED, &(int){1}, sizeof(int)) == 0 &&
           bind(mailbox.fd, &addr.any, addr.len) == 0;
}

void quic_mailbox_open(void)
{
    if (mailbox.id)
        return;
    mailbox.fd = open_socket();
    for (int attempt = 0; attempt < BIND_ATTEMPTS; attempt++)
        if (bind_to_new_id())
            return;
    log_error(NULL, LEVEL_WARN, errno, "QUIC downloads will be slow across an upgrade: opening a unix socket failed");
}

uint32_t quic_mailbox_id(void)
{
    return mailbox.id;
}

static void open_parcel(struct message *message)
{
    struct parcel *parcel = CONTAINER_OF(message, struct parcel, message);
    atomic_fetch_sub(&bytes_on_the_way[thread_loop_index], sizeof(*parcel) + parcel->datagram.bytes.len);
    if (cycle_current)
        quic_dispatch_passed(&parcel->datagram, parcel->is_from_other_worker);
    free(parcel);
}

static void post(unsigned loop, const struct datagram *datagram, bool is_from_other_worker)
{
    size_t len = datagram->bytes.len;
    if (atomic_load(&bytes_on_the_way[loop]) > MOST_BYTES_ON_THE_WAY)
        return;
    atomic_fetch_add(&bytes_on_the_way[loop], sizeof(struct parcel) + len);
    struct parcel *parcel = memory_raw(sizeof(*parcel) + len);
    *parcel = (struct parcel){{open_parcel}, *datagram, is_from_other_worker};
    parcel->datagram.bytes.ptr = memcpy(parcel->bytes, datagram->bytes.ptr, len);
    loop_post(loop_by_index(loop), &parcel->message);
}

void quic_pass_to_loop(unsigned loop, const struct datagram *datagram)
{
    post(loop, datagram, false);
}

bool quic_pass_to_worker(uint32_t worker, const struct datagram *datagram)
{
    if (worker < FIRST_ID || worker == mailbox.id)
        return false;
    if (sender < 0)
        sender = open_socket();
    struct addr to = address_of_worker(worker);
    struct envelope envelope = {ENVELOPE_FORMAT, (uint8_t)thread_loop_index, (uint16_t)datagram->segment,
                                datagram->remote.v6, datagram->local.v6};
    struct iovec parts[] = {{&envelope, sizeof(envelope)}, {(char *)datagram->bytes.ptr, datagram->bytes.len}};
    struct msghdr message = {.msg_name = &to.any, .msg_namelen = to.len, .msg_iov = parts, .msg_iovlen = 2};
    return sendmsg(sender, &message, MSG_NOSIGNAL) >= 0 || errno == EAGAIN;
}

static bool is_from_own_user(const struct msghdr *message)
{
    const struct cmsghdr *control = CMSG_FIRSTHDR(message);
    struct ucred writer;
    if (!control || control->cmsg_level != SOL_SOCKET || control->cmsg_type != SCM_CREDENTIALS)
        return false;
    memcpy(&writer, CMSG_DATA(control), sizeof(writer));
    return writer.uid == getuid() || writer.uid == 0;
}

static struct addr unpack_address(const struct sockaddr_in6 *packed)
{
    struct addr addr = {0};
    if (packed->sin6_family == AF_INET || packed->sin6_family == AF_INET6) {
        addr.v6 = *packed;
        addr.len = packed->sin6_family == AF_INET ? sizeof(addr.v4) : sizeof(addr.v6);
    }
    return addr;
}

static bool read_mail(void)
{
    struct envelope envelope;
    _Alignas(struct cmsghdr) char control[CMSG_SPACE(sizeof(struct ucred))]; /* no room for descriptors */
    struct iovec parts[] = {{&envelope, sizeof(envelope)}, {mailbox.buffer, DATAGRAM_MAX_SIZE}};
    struct msghdr message = {
        .msg_iov = parts, .msg_iovlen = 2, .msg_control = control, .msg_controllen = sizeof(control)};
    ssize_t len = recvmsg(mailbox.fd, &message, MSG_CMSG_CLOEXEC);
    if (len <= (ssize_t)sizeof(envelope) || envelope.format != ENVELOPE_FORMAT || !is_from_own_user(&message))
        return len >= 0;
    struct datagram datagram = {unpack_address(&envelope.remote), unpack_address(&envelope.local),
                                str_of(mailbox.buffer, (size_t)len - sizeof(envelope)), envelope.segment};
    /* The loop with the same socket is the one that has seen the client's other datagrams. */
    if (datagram.remote.len && datagram.local.len)
        post(envelope.loop % cycle_current->loop_count, &datagram, true);
    return true;
}

static void on_mail(void *owner, int fd, unsigned events)
{
    if (!mailbox.buffer)
        mailbox.buffer = memory_raw(DATAGRAM_MAX_SIZE);
    for (int i = 0; i < READS_PER_TURN && read_mail(); i++)
        continue;
}

void quic_mailbox_watch(void)
{
    if (mailbox.fd >= 0 && !mailbox.watch)
        mailbox.watch = watch_start(mailbox.fd, WATCH_READ, on_mail, NULL);
}

void quic_mailbox_loop_end(void)
{
    if (sender >= 0)
        close(sender);
    sender = -1;
    if (thread_loop_index != 0 || !mailbox.watch)
        return;
    watch_stop(mailbox.watch);
    close(mailbox.fd);
    free(mailbox.buffer);
    mailbox.fd = -1;
    mailbox.watch = NULL;
    mailbox.buffer = NULL;
}

/* The socket is all that two workers share. UDP stores SO_RCVLOWAT and never acts on it, so it can hold the mark. */
static uint32_t read_mark(int fd)
{
    int mark = 0;
    return getsockopt(fd, SOL_SOCKET, SO_RCVLOWAT, &mark, &(socklen_t){sizeof(mark)}) == 0 ? (uint32_t)mark : 0;
}

static void write_mark(int fd, uint32_t mark)
{
    (void)setsockopt(fd, SOL_SOCKET, SO_RCVLOWAT, &(int){(int)mark}, sizeof(int));
}

uint32_t quic_socket_claim(int fd)
{
    uint32_t previous = read_mark(fd);
    write_mark(fd, mailbox.id);
    return previous;
}

void quic_socket_disclaim(int fd, uint32_t previous)
{
    uint32_t mark = read_mark(fd);
    if (mark == mailbox.id)
        write_mark(fd, previous);
    else
        atomic_store(&successor, mark);
}

/* A successor with fewer loops has not marked every socket. */
bool quic_pass_to_successor(int fd, const struct datagram *datagram)
{
    return quic_pass_to_worker(read_mark(fd), datagram) || quic_pass_to_worker(atomic_load(&successor), datagram);
}
