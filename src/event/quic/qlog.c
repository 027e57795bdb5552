/* Writes a connection's qlog to a file that is named after its first ID. */
#include "core/escape.h"
#include "event/quic/connection.h"
#include "event/tls/library.h"

#include <errno.h>
#include <fcntl.h>
#include <unistd.h>

enum { WRITE_SIZE = 32 << 10 };

/* The file is opened only to append, so a connection costs no descriptor, and garbage leaves no file. */
struct quic_qlog {
    struct chain pending;
    off_t size;
    bool has_failed;
    char path[];
};

struct quic_qlog *quic_qlog_create(struct str directory, const ngtcp2_cid *id)
{
    size_t capacity = directory.len + 2 * id->datalen + sizeof("/.sqlog");
    struct quic_qlog *qlog = memory_zeroed(sizeof(*qlog) + capacity + 1);
    struct text path = {.ptr = qlog->path, .capacity = capacity};
    text_add(&path, directory);
    text_char(&path, '/');
    text_hex(&path, tls_bytes(id->data, id->datalen));
    text_add(&path, STR(".sqlog"));
    return qlog;
}

static void write_out(struct quic_qlog *qlog, struct client *client)
{
    if (client && !qlog->has_failed) {
        off_t offset = qlog->size;
        int fd = open(qlog->path, O_WRONLY | O_CREAT | O_NOFOLLOW | O_CLOEXEC, 0600);
        qlog->size += (off_t)qlog->pending.len;
        qlog->has_failed = fd < 0 || !chain_write(&qlog->pending, fd, offset);
        if (qlog->has_failed)
            client_log(client, LEVEL_ERROR, errno, NULL, "writing \"%s\" failed", qlog->path);
        if (fd >= 0)
            close(fd);
    }
    chain_clear(&qlog->pending);
}

void quic_qlog_write(void *owner, uint32_t flags, const void *data, size_t len)
{
    struct quic_conn *conn = owner;
    chain_copy(&conn->qlog->pending, str_of(data, len));
    if (conn->qlog->pending.len >= WRITE_SIZE)
        write_out(conn->qlog, conn->client);
}

void quic_qlog_end(struct quic_conn *conn)
{
    if (conn->qlog)
        write_out(conn->qlog, conn->client);
    free(conn->qlog);
    conn->qlog = NULL;
}
