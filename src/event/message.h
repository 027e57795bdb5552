/* Bytes in an output queue that must reach the socket alone, in one call, with one byte of ancillary data.
 * Their span is not in memory as far as the chain knows, so no write gathers them with their neighbours.
 * Only a layer's `wire` may hold one. */
#pragma once

#include "core/chain.h"

struct message_tag {
    int level, type; /* as in struct cmsghdr */
    uint8_t value;
};

void message_append(struct chain *wire, struct str bytes, struct message_tag tag);
/* `span` may be NULL. */
bool span_is_message(const struct span *span);
/* MSG_MORE if a write of the whole spans in the first `len` bytes should wait for what follows them, or else 0. */
int message_more_flag(const struct chain *queue, size_t len);
/* Returns as sendmsg() does, but a short write is the error EIO. */
ssize_t message_send(int fd, const struct span *span);
