/* Collecting and checksumming the body of a new entry. */
#include "http/cache/spool.h"
#include "core/hash.h"
#include "os/file.h"
#include "os/memory.h"

struct spool_memory {
    struct block block;
    char bytes[];
};

void spool_open(struct cache_spool *spool, const char *directory, int64_t announced_len)
{
    *spool = (struct cache_spool){directory, MIN((uint64_t)announced_len, ENTRY_SMALL_BODY)};
}

static void destroy_memory(struct block *block)
{
    free(CONTAINER_OF(block, struct spool_memory, block));
}

static struct str in_memory(const struct cache_spool *spool)
{
    return spool->memory ? str_of(spool->memory->bytes, spool->len) : STR("");
}

static void append_to_memory(struct cache_spool *spool, const struct chain *body)
{
    if (!spool->memory) {
        spool->memory = memory_raw(sizeof *spool->memory + spool->capacity);
        block_init(&spool->memory->block, BLOCK_MEMORY, destroy_memory);
    }
    CHAIN_FOR(span, body) {
        memcpy(spool->memory->bytes + spool->len, span->ptr, span->len);
        spool->len += span->len;
    }
}

static bool move_to_file(struct cache_spool *spool)
{
    struct str start = in_memory(spool);
    int fd = file_open_unnamed(spool->directory);

    if (fd < 0)
        return false;
    spool->file = block_of_file(fd);
    spool->hash = XXH3_createState();
    return spool->hash && XXH3_64bits_reset(spool->hash) == XXH_OK &&
           XXH3_64bits_update(spool->hash, start.ptr, start.len) == XXH_OK &&
           file_write_at(fd, start.ptr, start.len, ENTRY_HEADER_SIZE);
}

bool spool_append(struct cache_spool *spool, const struct chain *body)
{
    struct chain copy = {0};

    if (spool->len + body->len <= spool->capacity) {
        append_to_memory(spool, body);
        return true;
    }
    if (!spool->file && !move_to_file(spool))
        return false;
    CHAIN_FOR(span, body)
        XXH3_64bits_update(spool->hash, span->ptr, span->len);
    chain_share(&copy, body);
    bool is_written = chain_write(&copy, spool->file->fd, (off_t)(ENTRY_HEADER_SIZE + spool->len));

    chain_clear(&copy);
    spool->len += is_written ? body->len : 0;
    return is_written;
}

void spool_read(const struct cache_spool *spool, uint64_t offset, struct chain *out)
{
    if (spool->file)
        chain_add_file(out, spool->file, (off_t)(ENTRY_HEADER_SIZE + offset), spool->len - offset);
    else if (spool->memory)
        chain_add_memory(out, &spool->memory->block, str_drop(in_memory(spool), offset));
}

struct cache_body spool_body(const struct cache_spool *spool)
{
    if (spool->file)
        return (struct cache_body){spool->len, XXH3_64bits_digest(spool->hash)};
    return (struct cache_body){spool->len, hash_stable(in_memory(spool), 0), in_memory(spool).ptr};
}

void spool_close(struct cache_spool *spool)
{
    if (spool->memory)
        block_release(&spool->memory->block);
    block_release(spool->file);
    XXH3_freeState(spool->hash);
    *spool = (struct cache_spool){0};
}
