/* Records what a load takes from outside, and carries the record to the worker. */
#include "core/bundle.h"

#include "core/array.h"
#include "core/table.h"

#include <errno.h>
#include <sys/socket.h>
#include <unistd.h>

/* Both sides cut data into the same pieces, so a socket that keeps message boundaries serves too. */
#define PIECE_SIZE 32768
#define MAX_ITEM_SIZE (UINT64_C(1) << 30)

struct bundle_entry {
    struct str key;
    struct bundle_item item;
};

struct bundle {
    struct pool *pool;
    bool is_replaying;
    struct table by_key;
    ARRAY(struct bundle_entry *) entries;
};

/* On the socket: the number of items, then for each this header with its descriptor, the key and the data. */
struct item_header {
    uint64_t key_len, data_len;
    int32_t error, has_fd;
};

union descriptor_space {
    struct cmsghdr header;
    char bytes[CMSG_SPACE(sizeof(int))];
};

static const struct bundle_item missing_item = {STR_INIT(""), -1, ENOENT};

struct bundle *bundle_create(void)
{
    struct pool *pool = pool_create();
    struct bundle *bundle = POOL_NEW(pool, struct bundle);
    bundle->pool = bundle->by_key.pool = pool;
    return bundle;
}

void bundle_destroy(struct bundle *bundle)
{
    if (!bundle)
        return;
    ARRAY_FOR(entry, &bundle->entries) {
        if ((*entry)->item.fd >= 0)
            close((*entry)->item.fd);
    }
    pool_destroy(bundle->pool);
}

static struct bundle_entry *add_entry(struct bundle *bundle)
{
    struct bundle_entry *entry = POOL_NEW(bundle->pool, struct bundle_entry);
    entry->item.fd = -1;
    *ARRAY_PUSH(bundle->pool, &bundle->entries) = entry;
    return entry;
}

const struct bundle_item *bundle_get(struct bundle *bundle, struct str key, bundle_producer *produce,
                                     const void *argument)
{
    struct bundle_entry *entry = table_get(&bundle->by_key, key);
    if (entry)
        return &entry->item;
    if (bundle->is_replaying)
        return &missing_item;
    entry = add_entry(bundle);
    entry->key = pool_str(bundle->pool, key);
    table_put(&bundle->by_key, entry->key, entry);
    produce(&entry->item, bundle->pool, argument);
    if (!entry->item.data.ptr)
        entry->item.data = STR("");
    return &entry->item;
}

int bundle_take_fd(struct bundle *bundle, struct str key)
{
    struct bundle_entry *entry = table_get(&bundle->by_key, key);
    if (!entry)
        return -1;
    int fd = entry->item.fd;
    entry->item.fd = -1;
    return fd;
}

/* `fd`, unless it is -1, travels with the first byte. */
static bool send_bytes(int socket, const void *bytes, size_t len, int fd)
{
    for (size_t sent = 0; sent < len;) {
        union descriptor_space control = {.bytes = {0}};
        struct iovec piece = {(char *)bytes + sent, MIN(len - sent, PIECE_SIZE)};
        struct msghdr message = {.msg_iov = &piece, .msg_iovlen = 1};
        if (fd >= 0 && sent == 0) {
            control.header =
                (struct cmsghdr){.cmsg_len = CMSG_LEN(sizeof(fd)), .cmsg_level = SOL_SOCKET, .cmsg_type = SCM_RIGHTS};
            memcpy(CMSG_DATA(&control.header), &fd, sizeof(fd));
            message.msg_control = &control;
            message.msg_controllen = sizeof(control);
        }
        ssize_t count = sendmsg(socket, &message, MSG_NOSIGNAL);
        if (count < 0 && errno != EINTR)
            return false;
        sent += (size_t)MAX(count, 0);
    }
    return true;
}

bool bundle_send(const struct bundle *bundle, int socket)
{
    uint64_t count = bundle->entries.count;
    if (!send_bytes(socket, &count, sizeof(count), -1))
        return false;
    ARRAY_FOR(entry, &bundle->entries) {
        struct str key = (*entry)->key;
        const struct bundle_item *item = &(*entry)->item;
        struct item_header header = {key.len, item->data.len, item->error, item->fd >= 0};
        if (!send_bytes(socket, &header, sizeof(header), item->fd) || !send_bytes(socket, key.ptr, key.len, -1) ||
            !send_bytes(socket, item->data.ptr, item->data.len, -1))
            return false;
    }
    return true;
}

/* A descriptor that comes along goes to `*fd`, unless that is NULL. */
static bool receive_bytes(int socket, void *bytes, size_t len, int *fd)
{
    for (size_t received = 0; received < len;) {
        union descriptor_space control;
        struct iovec piece = {(char *)bytes + received, MIN(len - received, PIECE_SIZE)};
        struct msghdr message = {.msg_iov = &piece, .msg_iovlen = 1};
        if (fd && *fd < 0) {
            message.msg_control = &control;
            message.msg_controllen = sizeof(control);
        }
        ssize_t count = recvmsg(socket, &message, MSG_CMSG_CLOEXEC);
        if (count < 0 && errno == EINTR)
            continue;
        if (count == 0)
            errno = ECONNRESET;
        if (count <= 0)
            return false;
        const struct cmsghdr *header = CMSG_FIRSTHDR(&message);
        if (fd && header && header->cmsg_type == SCM_RIGHTS && header->cmsg_len >= CMSG_LEN(sizeof(*fd)))
            memcpy(fd, CMSG_DATA(header), sizeof(*fd));
        received += (size_t)count;
    }
    return true;
}

static bool receive_str(int socket, struct pool *pool, uint64_t len, struct str *out)
{
    if (len > MAX_ITEM_SIZE) {
        errno = EPROTO;
        return false;
    }
    char *bytes = pool_raw(pool, len + 1);
    bytes[len] = '\0';
    *out = str_of(bytes, len);
    return receive_bytes(socket, bytes, len, NULL);
}

/* Returns 0 or an errno value. */
static int receive_item(struct bundle *bundle, int socket)
{
    struct bundle_entry *entry = add_entry(bundle);
    struct item_header header = {0};
    if (!receive_bytes(socket, &header, sizeof(header), &entry->item.fd) ||
        !receive_str(socket, bundle->pool, header.key_len, &entry->key) ||
        !receive_str(socket, bundle->pool, header.data_len, &entry->item.data))
        return errno;
    entry->item.error = header.error;
    table_put(&bundle->by_key, entry->key, entry);
    return header.has_fd && entry->item.fd < 0 ? EMFILE : 0;
}

struct bundle *bundle_receive(int socket)
{
    uint64_t count = 0;
    if (!receive_bytes(socket, &count, sizeof(count), NULL))
        return NULL;
    struct bundle *bundle = bundle_create();
    bundle->is_replaying = true;
    /* Running out of descriptors leaves the socket sound, so the rest is read and the next message is in step. */
    int error = 0;
    for (; count && (!error || error == EMFILE); count--) {
        int item_error = receive_item(bundle, socket);
        error = item_error ? item_error : error;
    }
    if (!error)
        return bundle;
    bundle_destroy(bundle);
    errno = error;
    return NULL;
}
