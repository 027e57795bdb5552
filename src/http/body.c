/* A request's body: streamed, collected in memory or a file, or discarded. */
#include "http/body.h"
#include "http/core.h"
#include "http/internal.h"
#include "http/output.h"

#include "os/random.h"

#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <unistd.h>

bool http_body_fits(struct http_request *r)
{
    const struct http_body *body = r->body;
    uint64_t limit = http_settings(r)->client_max_body_size;
    bool is_announced = r->in.content_length >= 0;
    uint64_t size = is_announced ? (uint64_t)r->in.content_length : body->started ? body->received : 0;

    if (!limit || size <= limit || body->discarded || r->parent || r->is_tunnel)
        return true;
    log_error(&r->ctx.log, LEVEL_ERROR, 0,
              "client intended to send too large %sbody: %" PRIu64 " bytes (client_max_body_size)",
              is_announced ? "" : "chunked ", size);
    http_discard_body(r);
    return false;
}

static void tell_reader(struct http_request *r)
{
    struct body_reader *reader = r->body->reader;

    if (!reader || r->ended)
        return;
    if (http_body_fits(r))
        reader->on_body(reader);
    else
        http_fail(r, 413);
}

void http_body_gather(struct http_request *r, struct str bytes)
{
    if (r->ended || !bytes.len)
        return;
    r->body->received += bytes.len;
    if (r->body->discarded) {
        r->transport->want_body(r, bytes.len);
        return;
    }
    chain_copy(&r->body->queue, bytes);
}

void http_body_arrived(struct http_request *r, struct str bytes)
{
    http_body_gather(r, bytes);
    if (r->body->queue.len)
        tell_reader(r);
}

void http_body_ended(struct http_request *r)
{
    r->body->ended = true;
    tell_reader(r);
}

void http_take_body(struct http_request *r, struct chain *to)
{
    size_t len = r->body->queue.len;

    if (!len)
        return;
    r->body->streamed = true;
    chain_move_all(to, &r->body->queue);
    r->transport->want_body(r, len);
}

void http_discard_body(struct http_request *r)
{
    struct http_body *body = r->body;
    size_t len = body->queue.len;

    if (body->is_whole || r->parent)
        return;
    body->discarded = true;
    body->reader = NULL;
    chain_clear(&body->queue);
    if (!body->ended)
        r->transport->want_body(r, len);
}

void http_forget_reader(struct http_request *r)
{
    if (r->body->reader && r->body->reader->request == r)
        r->body->reader = NULL;
}

static void start_reading(struct http_request *r, struct body_reader *reader)
{
    struct http_body *body = r->body;

    reader->request = r;
    body->reader = reader;
    if (!body->started && (r->in.version < HTTP_2 || (!body->ended && !body->received)) && !r->is_tunnel &&
        str_ieq(fields_get(&r->in.fields, FIELD_EXPECT), STR("100-continue")))
        http_send_interim(r, 100, NULL);
    body->started = true;
    if (!body->ended)
        r->transport->want_body(r, 0);
    tell_reader(r);
}

void http_stream_body(struct http_request *r, struct body_reader *reader)
{
    if (!r->ended)
        start_reading(r, reader);
}

struct collector {
    struct body_reader reader;
    void (*then)(struct http_request *r);
    struct block *file;
    off_t file_size;
    struct chain memory;
};

static void remove_file(void *name)
{
    unlink(name);
}

static int open_body_file(struct http_request *r)
{
    const struct http_core_conf *conf = http_settings(r);

    uint64_t number;

    random_bytes(&number, sizeof number);
    struct str name = pool_printf(r->ctx.pool, "%s/%020" PRIu64, conf->client_body_temp_path.ptr, number);
    int fd = open(name.ptr, O_CREAT | O_EXCL | O_RDWR | O_CLOEXEC, 0600);
    if (fd < 0)
        return -1;
    r->body->file_name = name;
    if (conf->client_body_in_file_only == BODY_FILE_CLEAN) {
        pool_cleanup(r->ctx.pool, remove_file, (void *)(uintptr_t)name.ptr);
    } else if (conf->client_body_in_file_only == BODY_FILE_OFF) {
        log_error(&r->ctx.log, LEVEL_WARN, 0, "a client request body is buffered to a temporary file %s", name.ptr);
        unlink(name.ptr);
    }
    return fd;
}

static bool spill(struct collector *collector, struct http_request *r)
{
    off_t offset = collector->file_size;

    if (!collector->file) {
        int fd = open_body_file(r);

        if (fd < 0)
            return false;
        collector->file = block_of_file(fd);
        block_release_with(collector->file, r->ctx.pool);
    }
    collector->file_size += (off_t)collector->memory.len;
    return chain_write(&collector->memory, collector->file->fd, offset);
}

static void collect(struct body_reader *reader)
{
    struct collector *collector = CONTAINER_OF(reader, struct collector, reader);
    struct http_request *r = reader->request;
    const struct http_core_conf *conf = http_settings(r);
    struct http_body *body = r->body;

    http_take_body(r, &collector->memory);
    bool ends_in_file = collector->file || (conf->client_body_in_file_only != BODY_FILE_OFF &&
                                            (r->in.has_body || r->in.content_length == 0));
    if ((collector->memory.len > conf->client_body_buffer_size || (body->ended && ends_in_file)) &&
        !spill(collector, r)) {
        log_error(&r->ctx.log, LEVEL_CRIT, errno, "writing the request body to a file in \"%s\" failed",
                  conf->client_body_temp_path.ptr);
        http_discard_body(r);
        http_fail(r, 500);
        return;
    }
    if (!body->ended)
        return;
    if (collector->file)
        chain_add_file(&body->whole, collector->file, 0, (size_t)collector->file_size);
    chain_move_all(&body->whole, &collector->memory);
    body->is_whole = true;
    body->reader = NULL;
    collector->then(r);
}

void http_read_body(struct http_request *r, void (*then)(struct http_request *r))
{
    if (r->ended)
        return;
    if (r->body->is_whole || r->body->discarded) {
        then(r);
        return;
    }
    if (r->body->streamed) {
        log_error(&r->ctx.log, LEVEL_ERROR, 0, "the request body is wanted again, but it was not buffered");
        http_discard_body(r);
        http_fail(r, 500);
        return;
    }
    struct collector *collector = POOL_NEW(r->ctx.pool, struct collector);

    collector->reader.on_body = collect;
    collector->then = then;
    r->body->is_collected = true;
    chain_clear_with(&collector->memory, r->ctx.pool);
    start_reading(r, &collector->reader);
}
