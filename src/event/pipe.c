/* Each loop's stock of pipes, which carry bytes from one socket to another without a copy. */
#include "event/engine.h"
#include "os/memory.h"

#include <fcntl.h>
#include <sys/ioctl.h>
#include <unistd.h>

#define PIPE_CAPACITY (256 * 1024)
#define MOST_SPARE 16
#define MOST_OPEN 128

struct pipe {
    struct block block;
    int write_fd;
    struct pipe *next;
};

static _Thread_local struct pipe *spare;
static _Thread_local unsigned spare_count, open_count;

static void close_pipe(struct pipe *pipe)
{
    close(pipe->block.fd);
    close(pipe->write_fd);
    free(pipe);
    open_count--;
}

static void give_back(struct block *block)
{
    struct pipe *pipe = CONTAINER_OF(block, struct pipe, block);
    int left = 0;

    if (spare_count == MOST_SPARE || ioctl(block->fd, FIONREAD, &left) < 0 || left) {
        close_pipe(pipe);
        return;
    }
    pipe->next = spare;
    spare = pipe;
    spare_count++;
}

struct block *pipe_take(int *write_fd)
{
    struct pipe *pipe = spare;
    int fds[2];

    if (pipe) {
        spare = pipe->next;
        spare_count--;
        fds[0] = pipe->block.fd;
    } else {
        if (open_count == MOST_OPEN || pipe2(fds, O_NONBLOCK | O_CLOEXEC) < 0)
            return NULL;
        fcntl(fds[1], F_SETPIPE_SZ, PIPE_CAPACITY);
        pipe = NEW(struct pipe);
        pipe->write_fd = fds[1];
        open_count++;
    }
    block_init(&pipe->block, BLOCK_PIPE, give_back);
    pipe->block.fd = fds[0];
    *write_fd = pipe->write_fd;
    return &pipe->block;
}

void pipes_close_spares(void)
{
    for (struct pipe *next; spare; spare = next) {
        next = spare->next;
        close_pipe(spare);
    }
    spare_count = 0;
}
