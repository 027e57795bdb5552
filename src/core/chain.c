/* Queues of bytes that move between owners without copying. */
#include "core/chain.h"
#include "os/file.h"
#include "os/memory.h"

#include <errno.h>
#include <unistd.h>

#define SMALL_BLOCK 2048
#define LARGE_BLOCK (17 * 1024) /* a whole TLS record fits */
/* Shorter spans are copied when they move, so that a trickle of bytes cannot pin a block each. */
#define COPY_BELOW 1536

static _Thread_local struct free_list spare_spans = {sizeof(struct span), 2048};
static _Thread_local struct free_list spare_small = {SMALL_BLOCK, 512};
static _Thread_local struct free_list spare_large = {LARGE_BLOCK, 128};

void block_init(struct block *block, enum block_kind kind, void (*destroy)(struct block *block))
{
    *block = (struct block){.refs = 1, .kind = kind, .fd = -1, .destroy = destroy};
}

static void destroy_memory(struct block *block)
{
    size_t size = (size_t)(block->end - (char *)block);

    if (size > LARGE_BLOCK)
        free(block);
    else
        free_list_give(size == SMALL_BLOCK ? &spare_small : &spare_large, block);
}

static struct block *block_of_memory(size_t least)
{
    size_t size = sizeof(struct block) + least;
    struct free_list *list = size <= SMALL_BLOCK ? &spare_small : size <= LARGE_BLOCK ? &spare_large : NULL;
    struct block *block = list ? free_list_take(list) : memory_raw(size);

    block_init(block, BLOCK_MEMORY, destroy_memory);
    block->room = (char *)(block + 1);
    block->end = (char *)block + (list ? list->size : size);
    return block;
}

static void destroy_file(struct block *block)
{
    close(block->fd);
    free(block);
}

struct block *block_of_file(int fd)
{
    struct block *block = NEW(struct block);

    block_init(block, BLOCK_FILE, destroy_file);
    block->fd = fd;
    return block;
}

struct block *block_hold(struct block *block)
{
    if (block)
        atomic_fetch_add_explicit(&block->refs, 1, memory_order_relaxed);
    return block;
}

static bool is_unshared(const struct block *block)
{
    return atomic_load_explicit(&block->refs, memory_order_acquire) == 1;
}

void block_release(struct block *block)
{
    if (block && (is_unshared(block) || atomic_fetch_sub_explicit(&block->refs, 1, memory_order_acq_rel) == 1))
        block->destroy(block);
}

static void release_block(void *block)
{
    block_release(block);
}

void block_release_with(struct block *block, struct pool *pool)
{
    pool_cleanup(pool, release_block, block);
}

static void link_span(struct chain *chain, struct span *span)
{
    span->next = NULL;
    *(chain->last ? &chain->last->next : &chain->first) = span;
    chain->last = span;
    chain->len += span->len;
}

static struct span *unlink_first(struct chain *chain)
{
    struct span *span = chain->first;

    chain->first = span->next;
    if (!chain->first)
        chain->last = NULL;
    chain->len -= span->len;
    return span;
}

/* Takes over a reference to `block`. */
static void add_span(struct chain *chain, struct block *block, const char *ptr, off_t offset, size_t len)
{
    struct span *span = free_list_take(&spare_spans);

    *span = (struct span){NULL, block, ptr, offset, len};
    link_span(chain, span);
}

static void free_span(struct span *span)
{
    block_release(span->block);
    free_list_give(&spare_spans, span);
}

void chain_add_memory(struct chain *chain, struct block *block, struct str bytes)
{
    if (bytes.len)
        add_span(chain, block_hold(block), bytes.ptr, 0, bytes.len);
}

void chain_add_file(struct chain *chain, struct block *file, off_t offset, size_t len)
{
    struct span *last = chain->last;

    if (last && last->block == file && last->offset + (off_t)last->len == offset) {
        last->len += len;
        chain->len += len;
    } else if (len) {
        add_span(chain, block_hold(file), NULL, offset, len);
    }
}

void chain_add_pipe(struct chain *chain, struct block *pipe, size_t len)
{
    chain_add_file(chain, pipe, 0, len);
}

static size_t room_at_end(const struct chain *chain)
{
    const struct span *last = chain->last;

    if (!last || !last->ptr || !last->block || last->block->destroy != destroy_memory || !is_unshared(last->block) ||
        last->ptr + last->len != last->block->room)
        return 0;
    return (size_t)(last->block->end - last->block->room);
}

char *chain_reserve(struct chain *chain, size_t least, size_t *size)
{
    *size = room_at_end(chain);
    if (*size < least || !*size) {
        /* What follows a file is most likely a little framing before the next. */
        bool is_growing = chain->len >= SMALL_BLOCK && chain->last->ptr;
        struct block *block = block_of_memory(is_growing ? MAX(least, SMALL_BLOCK) : least);

        add_span(chain, block, block->room, 0, 0);
        *size = (size_t)(block->end - block->room);
    }
    return chain->last->block->room;
}

void chain_commit(struct chain *chain, size_t len)
{
    struct span *last = chain->last, *before = NULL;

    last->block->room += len;
    last->len += len;
    chain->len += len;
    if (last->len)
        return;
    for (struct span *span = chain->first; span != last; span = span->next)
        before = span;
    *(before ? &before->next : &chain->first) = NULL;
    chain->last = before;
    free_span(last);
}

void chain_copy(struct chain *chain, struct str bytes)
{
    while (bytes.len) {
        size_t size, least = room_at_end(chain) ? 1 : MIN(bytes.len, LARGE_BLOCK - sizeof(struct block));
        char *room = chain_reserve(chain, least, &size);

        size = MIN(size, bytes.len);
        memcpy(room, bytes.ptr, size);
        chain_commit(chain, size);
        bytes = str_drop(bytes, size);
    }
}

void chain_drop(struct chain *chain, size_t len)
{
    while (chain->first && chain->first->len <= len) {
        len -= chain->first->len;
        free_span(unlink_first(chain));
    }
    struct span *span = chain->first;
    if (!span)
        return;
    if (span->ptr)
        span->ptr += len;
    else
        span->offset += (off_t)len;
    span->len -= len;
    chain->len -= len;
}

void chain_move(struct chain *to, struct chain *from, size_t len)
{
    while (len && from->first) {
        const struct span *span = from->first;
        size_t part = MIN(len, span->len);

        if (span->ptr && part < COPY_BELOW && room_at_end(to) >= part) {
            chain_copy(to, str_of(span->ptr, part));
            chain_drop(from, part);
        } else if (part == span->len) {
            link_span(to, unlink_first(from));
        } else {
            add_span(to, block_hold(span->block), span->ptr, span->offset, part);
            chain_drop(from, part);
        }
        len -= part;
    }
}

void chain_move_all(struct chain *to, struct chain *from)
{
    if (to->first) {
        chain_move(to, from, from->len);
        return;
    }
    *to = *from;
    *from = (struct chain){0};
}

void chain_share(struct chain *to, const struct chain *from)
{
    CHAIN_FOR(span, from)
        add_span(to, block_hold(span->block), span->ptr, span->offset, span->len);
}

void chain_clear(struct chain *chain)
{
    while (chain->first)
        free_span(unlink_first(chain));
}

static void clear_chain(void *chain)
{
    chain_clear(chain);
}

void chain_clear_with(struct chain *chain, struct pool *pool)
{
    pool_cleanup(pool, clear_chain, chain);
}

static bool read_span(const struct span *span, char *out, size_t len)
{
    if (span->ptr) {
        memcpy(out, span->ptr, len);
        return true;
    }
    ssize_t got = span->block->kind == BLOCK_PIPE ? read(span->block->fd, out, len)
                                                  : file_read_at(span->block->fd, out, len, span->offset);
    if (got >= 0 && (size_t)got < len)
        errno = ENODATA;
    return got >= 0 && (size_t)got == len;
}

bool chain_read(struct chain *chain, char *out, size_t len)
{
    while (len) {
        size_t part = MIN(len, chain->first->len);

        if (!read_span(chain->first, out, part))
            return false;
        chain_drop(chain, part);
        out += part;
        len -= part;
    }
    return true;
}

bool chain_load(struct chain *to, struct chain *from, size_t len)
{
    while (len && from->first) {
        size_t part = MIN(len, from->first->len), size;

        if (from->first->ptr) {
            chain_move(to, from, part);
        } else {
            part = MIN(part, (size_t)64 * 1024);
            bool complete = chain_read(from, chain_reserve(to, part, &size), part);

            chain_commit(to, complete ? part : 0);
            if (!complete)
                return false;
        }
        len -= part;
    }
    return true;
}

struct str chain_flatten(const struct chain *chain, struct pool *pool)
{
    char *flat = pool_raw(pool, chain->len + 1), *next = flat;

    CHAIN_FOR(span, chain) {
        if (!read_span(span, next, span->len))
            return STR_NULL;
        next += span->len;
    }
    *next = '\0';
    return str_of(flat, chain->len);
}

bool chain_load_front(struct chain *chain)
{
    struct chain loaded = {0};

    if (!chain_load(&loaded, chain, MIN(chain->first->len, (size_t)64 * 1024)))
        return false;
    loaded.last->next = chain->first;
    *chain = (struct chain){loaded.first, chain->last ? chain->last : loaded.last, loaded.len + chain->len};
    return true;
}

size_t chain_gather(const struct chain *chain, struct iovec *vector, size_t most, size_t *len)
{
    size_t count = 0;

    *len = 0;
    for (const struct span *span = chain->first; span && span->ptr && count < most; span = span->next) {
        vector[count++] = (struct iovec){(void *)(uintptr_t)span->ptr, span->len};
        *len += span->len;
    }
    return count;
}

bool chain_write(struct chain *chain, int fd, off_t offset)
{
    while (chain->first) {
        struct iovec vector[64];
        size_t len;

        if (!chain->first->ptr && !chain_load_front(chain))
            return false;
        ssize_t put = pwritev(fd, vector, (int)chain_gather(chain, vector, COUNT_OF(vector), &len), offset);
        if (put < 0 && errno != EINTR)
            return false;
        chain_drop(chain, (size_t)MAX(put, 0));
        offset += MAX(put, 0);
    }
    return true;
}
