/* HTTP/3's integers and frame heads (RFC 9114, 7.1). It does no I/O. */
#pragma once

#include "core/text.h"

enum h3_frame_type {
    H3_DATA = 0x0,
    H3_HEADERS = 0x1,
    H3_CANCEL_PUSH = 0x3,
    H3_SETTINGS = 0x4,
    H3_PUSH_PROMISE = 0x5,
    H3_GOAWAY = 0x7,
    H3_MAX_PUSH_ID = 0xd,
    H3_PRIORITY_UPDATE = 0xf0700,
    H3_PUSH_PRIORITY_UPDATE = 0xf0701,
};

/* Whether the type is one of those, or one of HTTP/2's that HTTP/3 forbids. All others are to be skipped. */
bool h3_frame_is_known(uint64_t type);

/* An integer that may come in pieces. It starts zeroed. */
struct h3_number {
    uint64_t value;
    uint8_t missing; /* bytes */
};

/* Takes bytes from `data`, and returns true once `value` is whole. The next call begins another. */
bool h3_read_number(struct h3_number *number, struct str *data);

/* It starts zeroed. */
struct h3_reader {
    struct h3_number number;
    uint64_t type;
    uint64_t left; /* of the payload */
    bool has_type;
    bool in_payload; /* the caller clears it when it has finished with the frame */
};

/* Takes bytes from `data`, and returns true once `type` and `left` are known. */
bool h3_read_frame_head(struct h3_reader *reader, struct str *data);

static inline bool h3_is_between_frames(const struct h3_reader *reader)
{
    return !reader->in_payload && !reader->has_type && !reader->number.missing;
}

#define H3_LONGEST_FRAME_HEAD 16

/* `number` is below 2^62. */
void text_h3_number(struct text *text, uint64_t number);
