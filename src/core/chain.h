/* Queues of bytes that move between owners without copying. A chain is a list of spans, and each span holds
 * a reference to the block that stores its bytes. A chain belongs to one thread; blocks may be shared. */
#pragma once

#include "core/pool.h"

#include <stdatomic.h>
#include <sys/uio.h>

enum block_kind { BLOCK_MEMORY, BLOCK_FILE, BLOCK_PIPE };

struct block {
    atomic_uint refs;
    enum block_kind kind;
    int fd;           /* of a file; the reading end of a pipe */
    bool no_sendfile; /* the file's bytes are to be read, not sent by sendfile() */
    char *room, *end; /* unused memory, which only the span that ends at `room` may grow into */
    void (*destroy)(struct block *block);
};

/* Prepares a block that the caller embeds in an object of its own, with one reference. */
void block_init(struct block *block, enum block_kind kind, void (*destroy)(struct block *block));
/* A block that closes `fd` with its last reference. */
struct block *block_of_file(int fd);
struct block *block_hold(struct block *block);
void block_release(struct block *block);
/* Gives the caller's reference to `pool`. */
void block_release_with(struct block *block, struct pool *pool);

struct span {
    struct span *next;
    struct block *block; /* NULL for memory that lasts for ever */
    const char *ptr;     /* NULL unless the bytes are in memory */
    off_t offset;        /* in a file */
    size_t len;          /* never 0 */
};

/* A zeroed chain is empty. Its owner must empty it, if need be with chain_clear(). */
struct chain {
    struct span *first, *last;
    size_t len;
};

#define CHAIN_FOR(span, chain) for (const struct span *span = (chain)->first; span; span = span->next)

void chain_copy(struct chain *chain, struct str bytes);
/* These append without copying, and take a reference of their own. */
void chain_add_memory(struct chain *chain, struct block *block, struct str bytes);
void chain_add_file(struct chain *chain, struct block *file, off_t offset, size_t len);
void chain_add_pipe(struct chain *chain, struct block *pipe, size_t len);

/* Returns room for at least `least` bytes at the end, and its size. chain_commit() must follow, before any
 * other use of the chain, to say how much was filled; that may be 0. */
char *chain_reserve(struct chain *chain, size_t least, size_t *size);
void chain_commit(struct chain *chain, size_t len);

/* Moves up to `len` bytes from the front of `from` to the end of `to`. */
void chain_move(struct chain *to, struct chain *from, size_t len);
void chain_move_all(struct chain *to, struct chain *from);
/* Appends the bytes of `from`, which stays as it is and holds no pipe. */
void chain_share(struct chain *to, const struct chain *from);
void chain_drop(struct chain *chain, size_t len);
void chain_clear(struct chain *chain);
/* Clears the chain when `pool` is destroyed. */
void chain_clear_with(struct chain *chain, struct pool *pool);

/* The next three read files and pipes as needed, and return false or STR_NULL when that fails or a file is short. */

/* Removes `len` bytes, which the chain has, into `out`. */
bool chain_read(struct chain *chain, char *out, size_t len);
/* As chain_move(), but what arrives is in memory. */
bool chain_load(struct chain *to, struct chain *from, size_t len);
/* A NUL-terminated copy of a chain that holds no pipe. */
struct str chain_flatten(const struct chain *chain, struct pool *pool);

/* Replaces the start of the file or pipe at the front with its bytes in memory. */
bool chain_load_front(struct chain *chain);
/* Describes up to `most` spans of memory at the front; returns their count, and their bytes in `*len`. */
size_t chain_gather(const struct chain *chain, struct iovec *vector, size_t most, size_t *len);

/* Writes the whole chain to a file and empties it. Returns false with errno set, leaving what was not written. */
bool chain_write(struct chain *chain, int fd, off_t offset);
