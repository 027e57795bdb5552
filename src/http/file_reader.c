/* The stage that reads a response's files for aio and directio, on the work pool when a read would wait. */
#include "http/blocking.h"
#include "http/open_file.h"
#include "http/output.h"

#include <errno.h>
#include <unistd.h>

#define LEAST_ALIGNMENT ((size_t)4096)
#define LONGEST_READ ((size_t)16 * 1024 * 1024)

struct read_buffer {
    struct block block;
    char memory[];
};

struct file_reader {
    struct http_stage stage;
    struct http_job job;
    const struct file_conf *conf;
    bool waiting;

    /* The read in hand. It holds both blocks. */
    struct block *file;
    struct read_buffer *buffer;
    char *bytes; /* in the buffer, aligned */
    off_t offset;
    size_t len;
    ssize_t got;
    int error;
};

static void destroy_buffer(struct block *block)
{
    free(CONTAINER_OF(block, struct read_buffer, block));
}

static void forget_read(void *data)
{
    struct file_reader *reader = data;
    if (!reader->file)
        return;
    block_release(reader->file);
    block_release(&reader->buffer->block);
    reader->file = NULL;
}

static void plan_read(struct file_reader *reader, const struct span *span)
{
    const struct conf_buffers *buffers = &reader->conf->output_buffers;
    size_t alignment = block_is_direct(span->block) ? MAX(reader->conf->directio_alignment, LEAST_ALIGNMENT) : 1;
    size_t most = MIN(buffers->size, LONGEST_READ) * MIN((size_t)buffers->count, LONGEST_READ);
    size_t skipped = (size_t)span->offset % alignment;
    reader->offset = span->offset - (off_t)skipped;
    reader->len =
        roundup(MIN(skipped + span->len, MAX(MIN(most, LONGEST_READ), alignment + LEAST_ALIGNMENT)), alignment);
    reader->file = block_hold(span->block);
    reader->buffer = memory_raw(sizeof(struct read_buffer) + reader->len + alignment);
    block_init(&reader->buffer->block, BLOCK_MEMORY, destroy_buffer);
    reader->bytes = reader->buffer->memory + (alignment - (uintptr_t)reader->buffer->memory % alignment) % alignment;
}

static void read_file(struct http_job *job)
{
    struct file_reader *reader = CONTAINER_OF(job, struct file_reader, job);
    do
        reader->got = pread(reader->file->fd, reader->bytes, reader->len, reader->offset);
    while (reader->got < 0 && errno == EINTR);
    reader->error = reader->got < 0 ? errno : 0;
}

static void on_read(struct http_job *job)
{
    CONTAINER_OF(job, struct file_reader, job)->waiting = false;
    http_wake(job->request);
}

static void start_read(struct file_reader *reader)
{
    if (!block_is_direct(reader->file)) {
        reader->got = file_read_if_cached(reader->file->fd, reader->bytes, reader->len, reader->offset);
        if (reader->got > 0)
            return;
    }
    reader->waiting = reader->conf->read_on_pool && http_job_try(reader->stage.request, &reader->job);
    if (!reader->waiting)
        read_file(&reader->job);
}

/* Replaces the front of `in` by what was read. */
static bool finish_read(struct file_reader *reader, struct chain *in, struct chain *out)
{
    ssize_t skipped = in->first->offset - reader->offset;
    if (reader->got <= skipped) {
        log_error(&reader->stage.request->ctx.log, LEVEL_CRIT, reader->error,
                  reader->error ? "pread() failed" : "a file was truncated while it was being sent");
        return false;
    }
    size_t len = MIN((size_t)(reader->got - skipped), in->first->len);
    chain_add_memory(out, &reader->buffer->block, str_of(reader->bytes + skipped, len));
    chain_drop(in, len);
    forget_read(reader);
    return true;
}

static bool must_read(const struct file_reader *reader, const struct span *span)
{
    return !span->ptr && span->block->kind == BLOCK_FILE &&
           (reader->conf->read_on_pool || block_is_direct(span->block));
}

static bool run_reader(struct http_stage *stage, struct chain *in, bool last, struct chain *out)
{
    struct file_reader *reader = CONTAINER_OF(stage, struct file_reader, stage);
    while (in->first && !must_read(reader, in->first))
        chain_move(out, in, in->first->len);
    if (!in->first)
        return true;
    if (!reader->file) {
        plan_read(reader, in->first);
        start_read(reader);
    }
    return reader->waiting || finish_read(reader, in, out);
}

/* After the stages that only cut files, such as ranges, and before the first that needs their bytes. */
static void insert_before_consumers(struct http_request *r, struct http_stage *stage)
{
    struct http_stage **place = &r->first_stage, *last = r->last_stage;
    while (*place && (*place)->takes_files)
        place = &(*place)->next;
    http_add_stage(r, stage);
    if (*place == stage)
        return;
    last->next = NULL;
    r->last_stage = last;
    stage->next = *place;
    *place = stage;
}

static int add_reader(struct http_request *r)
{
    const struct file_conf *conf = http_file_conf(r->ctx.scope);
    if ((!conf->read_on_pool && conf->directio == SIZE_MAX) || r->header_only || r->is_tunnel)
        return 0;
    struct file_reader *reader = POOL_NEW(r->ctx.pool, struct file_reader);
    reader->stage = (struct http_stage){.run = run_reader, .takes_files = true};
    reader->job = (struct http_job){.run = read_file, .done = on_read};
    reader->conf = conf;
    pool_cleanup(r->ctx.pool, forget_read, reader);
    insert_before_consumers(r, &reader->stage);
    return 0;
}

const struct module http_file_reader_module = {
    .name = "http_file_reader",
    .always = true,
    .http = &(const struct http_hooks){.filter = add_reader},
};
