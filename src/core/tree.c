/* Writing, copying, moving and removing files and whole directories. */
#include "core/tree.h"

#include "core/text.h"
#include "os/draft.h"
#include "os/file.h"

#include <errno.h>
#include <fcntl.h>
#include <fts.h>
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/sendfile.h>
#include <sys/stat.h>
#include <unistd.h>

static int error_of(int result)
{
    return result < 0 ? errno : 0;
}

int tree_make_directory(const char *path, mode_t file_mode)
{
    return file_make_directory(path, file_directory_mode(file_mode)) ? 0 : errno;
}

static int write_span(int fd, const struct span *span)
{
    if (span->ptr)
        return file_write_all(fd, span->ptr, span->len) ? 0 : errno;
    off_t offset = span->offset;
    for (size_t left = span->len; left;) {
        ssize_t sent = sendfile(fd, span->block->fd, &offset, left);
        if (sent <= 0)
            return sent ? errno : EIO;
        left -= (size_t)sent;
    }
    return 0;
}

static int fill_file(int fd, const struct chain *content, time_t modified)
{
    CHAIN_FOR(span, content) {
        int error = write_span(fd, span);
        if (error)
            return error;
    }
    if (modified != -1 && futimens(fd, (const struct timespec[]){{modified}, {modified}}) < 0)
        return errno;
    return 0;
}

int tree_write_file(const char *path, const struct chain *content, mode_t mode, time_t modified)
{
    struct draft draft;
    if (!draft_create(&draft, path, mode))
        return errno;
    int error = fill_file(draft.fd, content, modified);
    if (!error)
        return draft_publish(&draft) ? 0 : errno;
    draft_discard(&draft);
    return error;
}

static int copy_file(const char *from, const char *to, mode_t mode)
{
    struct block source = {.kind = BLOCK_FILE, .fd = open(from, O_RDONLY | O_NONBLOCK | O_CLOEXEC)};
    if (source.fd < 0)
        return errno;
    struct stat info;
    int error = error_of(fstat(source.fd, &info));
    if (!error) {
        struct span all = {.block = &source, .len = (size_t)info.st_size};
        error = tree_write_file(to, &(struct chain){&all, &all, all.len}, mode, info.st_mtime);
    }
    close(source.fd);
    return error;
}

struct walk {
    int (*visit)(const struct walk *walk, const FTSENT *entry);
    const char *from, *to;
    mode_t mode;
};

static int walk_tree(const struct walk *walk)
{
    FTS *tree = fts_open((char *[]){(char *)walk->from, NULL}, FTS_PHYSICAL | FTS_NOCHDIR, NULL);
    if (!tree)
        return errno;
    int error = 0;
    while (!error) {
        errno = 0;
        const FTSENT *entry = fts_read(tree);
        if (!entry) {
            error = errno;
            break;
        }
        bool failed = entry->fts_info == FTS_ERR || entry->fts_info == FTS_DNR || entry->fts_info == FTS_NS;
        error = failed ? entry->fts_errno : walk->visit(walk, entry);
    }
    fts_close(tree);
    return error;
}

static int copy_entry(const struct walk *walk, const FTSENT *entry)
{
    char buffer[PATH_MAX];
    struct text target = TEXT_ON(buffer, NULL);
    text_printf(&target, "%s%s", walk->to, entry->fts_path + strlen(walk->from));
    if (target.truncated)
        return ENAMETOOLONG;
    if (entry->fts_info == FTS_D)
        return tree_make_directory(text_str(&target).ptr, walk->mode);
    if (entry->fts_info == FTS_F || (entry->fts_info == FTS_SL && entry->fts_level == FTS_ROOTLEVEL))
        return copy_file(entry->fts_path, text_str(&target).ptr, walk->mode);
    return 0;
}

int tree_copy(const char *from, const char *to, mode_t file_mode)
{
    return walk_tree(&(struct walk){copy_entry, from, to, file_mode});
}

static int remove_entry(const struct walk *walk, const FTSENT *entry)
{
    if (entry->fts_info == FTS_D)
        return 0;
    return error_of(entry->fts_info == FTS_DP ? rmdir(entry->fts_path) : unlink(entry->fts_path));
}

int tree_remove(const char *path)
{
    return walk_tree(&(struct walk){remove_entry, path});
}

int tree_move(const char *from, const char *to, mode_t file_mode)
{
    int error = error_of(rename(from, to));
    if (error != EXDEV)
        return error;
    error = tree_copy(from, to, file_mode);
    return error ? error : tree_remove(from);
}
