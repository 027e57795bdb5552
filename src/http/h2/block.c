/* Gathers a header block from its frames, and walks its HPACK strings without decoding them. */
#include "http/h2/block.h"

#include <nghttp2/nghttp2.h>

enum { SPARE_FRAMES = 64, PRIORITY_SIZE = 5, PROMISED_ID_SIZE = 4, LONGEST_CODE = 30 };

struct h2_frame_head h2_frame_head_of(const char *bytes)
{
    const uint8_t *b = (const uint8_t *)bytes;
    return (struct h2_frame_head){
        .length = (uint32_t)(b[0] << 16 | b[1] << 8 | b[2]),
        .type = b[3],
        .flags = b[4],
        .stream = (b[5] & 0x7f) << 24 | b[6] << 16 | b[7] << 8 | b[8],
    };
}

/* Whether the string's symbols end with its last byte but one, so that the last byte is all padding. HPACK's code is
 * canonical, so the number of codes of each length (RFC 7541, appendix B) is enough to tell where symbols end. */
static bool is_padded_by_a_byte(struct str s)
{
    static const uint8_t codes_of_length[LONGEST_CODE + 1] = {0, 0, 0, 0, 0, 10, 26, 32, 6,  0, 5,  3,  2,  6, 2, 3,
                                                              0, 0, 0, 3, 8, 13, 26, 29, 12, 4, 15, 19, 29, 0, 4};
    if (!s.len || (uint8_t)s.ptr[s.len - 1] != 0xff)
        return false;
    unsigned rank = 0;
    unsigned length = 0;
    for (size_t bit = 0; bit < (s.len - 1) * 8; bit++) {
        rank = rank << 1 | ((uint8_t)s.ptr[bit / 8] >> (7 - bit % 8) & 1);
        if (rank < codes_of_length[++length])
            rank = length = 0;
        else
            rank -= codes_of_length[length];
    }
    return length == 0;
}

struct walk {
    struct str rest;
    const char *copied; /* the block before this is in `mended` */
    struct text mended;
    size_t longest;
    struct h2_block *block;
};

static struct pool *pool_of(struct h2_block *block)
{
    if (!block->pool)
        block->pool = pool_create();
    return block->pool;
}

static bool read_integer(struct str *s, uint8_t mask, size_t *value)
{
    if (!s->len)
        return false;
    *value = (uint8_t)s->ptr[0] & mask;
    *s = str_drop(*s, 1);
    bool more = *value == mask;
    for (unsigned shift = 0; more && s->len && shift < 32; shift += 7) {
        *value += (size_t)((uint8_t)s->ptr[0] & 0x7f) << shift;
        more = (uint8_t)s->ptr[0] & 0x80;
        *s = str_drop(*s, 1);
    }
    return !more;
}

static void write_huffman_string(struct text *out, struct str s)
{
    text_char(out, (char)(0x80 | MIN(s.len, 0x7f)));
    if (s.len >= 0x7f) {
        size_t rest = s.len - 0x7f;
        for (; rest > 0x7f; rest >>= 7)
            text_char(out, (char)(0x80 | (rest & 0x7f)));
        text_char(out, (char)rest);
    }
    text_add(out, s);
}

static bool walk_string(struct walk *walk)
{
    const char *start = walk->rest.ptr;
    size_t len;
    if (!read_integer(&walk->rest, 0x7f, &len) || len > walk->rest.len)
        return false;
    struct str s = str_take(walk->rest, len);
    walk->rest = str_drop(walk->rest, len);
    walk->longest = MAX(walk->longest, len);
    if ((uint8_t)*start & 0x80 && is_padded_by_a_byte(s)) {
        walk->mended.pool = pool_of(walk->block);
        text_add(&walk->mended, str_of(walk->copied, (size_t)(start - walk->copied)));
        write_huffman_string(&walk->mended, str_take(s, len - 1));
        walk->copied = walk->rest.ptr;
    }
    return true;
}

static bool walk_field(struct walk *walk)
{
    uint8_t first = (uint8_t)walk->rest.ptr[0];
    size_t index;
    if (first & 0x80)
        return read_integer(&walk->rest, 0x7f, &index);
    if ((first & 0xe0) == 0x20) /* a table size */
        return read_integer(&walk->rest, 0x1f, &index);
    return read_integer(&walk->rest, first & 0x40 ? 0x3f : 0x0f, &index) && (index || walk_string(walk)) &&
           walk_string(walk);
}

/* Sets block->size. A frame that has no place in the block ends it, and is left for nghttp2 to object to. */
static enum h2_block_verdict measure(struct str input, size_t limit, struct h2_block *block, bool *well_framed)
{
    struct h2_frame_head first = h2_frame_head_of(input.ptr);
    size_t payload = 0;
    for (size_t count = 0; count <= SPARE_FRAMES + limit / H2_FRAME_SIZE; count++) {
        if (input.len < block->size + H2_FRAME_HEAD_SIZE)
            return BLOCK_INCOMPLETE;
        struct h2_frame_head head = h2_frame_head_of(input.ptr + block->size);
        if (count && (head.type != NGHTTP2_CONTINUATION || head.stream != first.stream))
            return BLOCK_AS_IT_IS;
        payload += head.length;
        block->size += H2_FRAME_HEAD_SIZE + head.length;
        if (payload > limit)
            return BLOCK_TOO_LARGE;
        if (head.flags & NGHTTP2_FLAG_END_HEADERS) {
            *well_framed = true;
            return input.len < block->size ? BLOCK_INCOMPLETE : BLOCK_AS_IT_IS;
        }
    }
    return BLOCK_TOO_MANY_FRAMES;
}

/* The payloads, joined and without padding; absent if the padding is longer than its frame. */
static struct str join(struct str frames, struct h2_block *block)
{
    struct h2_frame_head head = h2_frame_head_of(frames.ptr);
    struct str first = str_of(frames.ptr + H2_FRAME_HEAD_SIZE, head.length);
    if (head.flags & NGHTTP2_FLAG_PADDED) {
        if (!first.len || (uint8_t)first.ptr[0] >= first.len)
            return STR_NULL;
        first = str_of(first.ptr + 1, first.len - 1 - (uint8_t)first.ptr[0]);
    }
    if (head.flags & NGHTTP2_FLAG_END_HEADERS)
        return first;

    struct text joined = TEXT_IN(pool_of(block));
    text_add(&joined, first);
    while ((frames = str_drop(frames, H2_FRAME_HEAD_SIZE + head.length)).len) {
        head = h2_frame_head_of(frames.ptr);
        text_add(&joined, str_of(frames.ptr + H2_FRAME_HEAD_SIZE, head.length));
    }
    return text_str(&joined);
}

static struct str split(struct str payload, const char *first_head, size_t frame_size, struct pool *pool)
{
    struct h2_frame_head head = h2_frame_head_of(first_head);
    head.flags &= (uint8_t) ~(NGHTTP2_FLAG_PADDED | NGHTTP2_FLAG_END_HEADERS);
    struct text frames = TEXT_IN(pool);
    do {
        struct str part = str_take(payload, frame_size);
        payload = str_drop(payload, part.len);
        const char start[] = {(char)(part.len >> 16), (char)(part.len >> 8), (char)part.len, (char)head.type,
                              (char)(head.flags | (payload.len ? 0 : NGHTTP2_FLAG_END_HEADERS))};
        text_add(&frames, str_of(start, sizeof(start)));
        text_add(&frames, str_of(first_head + sizeof(start), H2_FRAME_HEAD_SIZE - sizeof(start)));
        text_add(&frames, part);
        head = (struct h2_frame_head){.type = NGHTTP2_CONTINUATION};
    } while (payload.len);
    return text_str(&frames);
}

enum h2_block_verdict h2_block_inspect(struct str input, struct h2_block_limits limits, struct h2_block *block)
{
    bool well_framed = false;
    enum h2_block_verdict verdict = measure(input, limits.block, block, &well_framed);
    if (verdict != BLOCK_AS_IT_IS || !well_framed)
        return verdict;

    struct h2_frame_head head = h2_frame_head_of(input.ptr);
    size_t prefix = head.flags & NGHTTP2_FLAG_PRIORITY ? PRIORITY_SIZE : 0;
    if (head.type == NGHTTP2_PUSH_PROMISE)
        prefix = PROMISED_ID_SIZE;
    struct str payload = join(str_take(input, block->size), block);
    if (!payload.ptr || head.length < prefix)
        return BLOCK_AS_IT_IS;

    struct walk walk = {.rest = str_drop(payload, prefix), .copied = payload.ptr, .block = block};
    while (walk.rest.len && walk_field(&walk))
        continue;
    if (walk.longest > limits.string)
        return BLOCK_STRING_TOO_LONG;
    if (!block->pool)
        return BLOCK_AS_IT_IS;

    walk.mended.pool = block->pool;
    text_add(&walk.mended, str_drop(payload, (size_t)(walk.copied - payload.ptr)));
    block->frames = split(text_str(&walk.mended), input.ptr, H2_FRAME_SIZE, block->pool);
    return BLOCK_REWRITTEN;
}

struct str h2_block_reframe(struct str frames, size_t frame_size, struct pool *pool)
{
    return split(join(frames, &(struct h2_block){.pool = pool}), frames.ptr, frame_size, pool);
}
