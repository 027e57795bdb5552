/* Looks at frames before nghttp2 does, and at each header block as a whole: to bound it, and to mend the Huffman
 * padding that some encoders write and nginx accepts. No I/O. */
#pragma once

#include "core/text.h"

enum { H2_FRAME_HEAD_SIZE = 9, H2_FRAME_SIZE = 16384, H2_LARGEST_FRAME = (1 << 24) - 1 };

struct h2_frame_head {
    uint32_t length;
    uint8_t type, flags;
    int32_t stream;
};

/* `bytes` has at least H2_FRAME_HEAD_SIZE. */
struct h2_frame_head h2_frame_head_of(const char *bytes);

struct h2_block_limits {
    size_t block, string; /* as they are on the wire */
};

enum h2_block_verdict {
    BLOCK_INCOMPLETE,
    BLOCK_AS_IT_IS, /* which includes malformed: nghttp2 finds that out */
    BLOCK_REWRITTEN,
    BLOCK_TOO_LARGE,
    BLOCK_TOO_MANY_FRAMES,
    BLOCK_STRING_TOO_LONG,
};

struct h2_block {
    size_t size;       /* of the frames in the input */
    struct str frames; /* to stand in for them, when rewritten */
    struct pool *pool; /* if this is set, the caller destroys it, whatever the verdict */
};

/* `input` starts with a HEADERS or PUSH_PROMISE frame's head. `block` starts zeroed. */
enum h2_block_verdict h2_block_inspect(struct str input, struct h2_block_limits limits, struct h2_block *block);

/* A whole, well-formed block in as few frames of this size as it needs. */
struct str h2_block_reframe(struct str frames, size_t frame_size, struct pool *pool);
