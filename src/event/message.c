/* Queues and sends bytes that carry ancillary data. */
#include "event/message.h"

#include "os/memory.h"

#include <errno.h>
#include <stdlib.h>
#include <sys/socket.h>

struct message {
    struct block block;
    struct message_tag tag;
    char bytes[];
};

static void destroy(struct block *block)
{
    free(CONTAINER_OF(block, struct message, block));
}

void message_append(struct chain *wire, struct str bytes, struct message_tag tag)
{
    struct message *message = memory_zeroed(sizeof(*message) + bytes.len);

    block_init(&message->block, BLOCK_FILE, destroy);
    message->tag = tag;
    memcpy(message->bytes, bytes.ptr, bytes.len);
    chain_add_file(wire, &message->block, 0, bytes.len);
    block_release(&message->block);
}

bool span_is_message(const struct span *span)
{
    return span && !span->ptr && span->block->destroy == destroy;
}

/* Kernel TLS can mistake the type of a message that finds a record left open. */
int message_more_flag(const struct chain *queue, size_t len)
{
    const struct span *span = queue->first;

    if (len == queue->len)
        return 0;
    for (; len >= span->len; span = span->next)
        len -= span->len;
    return span_is_message(span) ? 0 : MSG_MORE;
}

ssize_t message_send(int fd, const struct span *span)
{
    struct message *message = CONTAINER_OF(span->block, struct message, block);
    _Alignas(struct cmsghdr) char control[CMSG_SPACE(sizeof(message->tag.value))] = {0};
    struct iovec vector = {message->bytes, span->len};
    struct msghdr call = {
        .msg_iov = &vector, .msg_iovlen = 1, .msg_control = control, .msg_controllen = sizeof(control)};
    struct cmsghdr *header = CMSG_FIRSTHDR(&call);

    header->cmsg_level = message->tag.level;
    header->cmsg_type = message->tag.type;
    header->cmsg_len = CMSG_LEN(sizeof(message->tag.value));
    *CMSG_DATA(header) = message->tag.value;
    ssize_t put = sendmsg(fd, &call, MSG_NOSIGNAL);

    if (put < 0 || (size_t)put == span->len)
        return put;
    errno = EIO;
    return -1;
}
