/* Opening and sending the files that requests name, and the directives that say how. */
#include "http/open_file.h"

#include "core/date.h"
#include "http/core.h"
#include "http/file_cache.h"
#include "http/output.h"
#include "os/file.h"
#include "os/symlinks.h"

#include <errno.h>
#include <fcntl.h>
#include <sys/stat.h>
#include <sys/uio.h>
#include <unistd.h>

/* A file up to this size is read as it is opened, so that it leaves in the same write as the head. */
#define SMALL_FILE ((size_t)32 * 1024)

static void destroy_file(struct block *block)
{
    if (block->kind == BLOCK_FILE)
        close(block->fd);
    free(CONTAINER_OF(block, struct open_file, block));
}

bool block_is_direct(const struct block *block)
{
    return block->destroy == destroy_file && CONTAINER_OF(block, const struct open_file, block)->is_direct;
}

ssize_t file_read_if_cached(int fd, char *out, size_t len, off_t offset)
{
    return preadv2(fd, &(struct iovec){out, len}, 1, offset, RWF_NOWAIT);
}

static enum file_kind kind_of(const struct stat *info)
{
    if (S_ISREG(info->st_mode))
        return FILE_REGULAR;
    return S_ISDIR(info->st_mode) ? FILE_DIRECTORY : FILE_SPECIAL;
}

static void write_validators(struct open_file *file)
{
    struct text text = TEXT_ON(file->validators, NULL);
    text_char(&text, '"');
    text_hex_number(&text, (uint64_t)file->modified);
    text_char(&text, '-');
    text_hex_number(&text, file->size);
    text_char(&text, '"');
    file->etag = str_of(file->validators, text.len);
    text_date(&text, file->modified, DATE_HTTP);
    file->last_modified = str_drop(text_str(&text), file->etag.len);
}

static struct open_file *new_file(const struct stat *info, enum block_kind kind, size_t content_size)
{
    struct open_file *file = memory_raw(sizeof(*file) + content_size);
    *file = (struct open_file){.kind = kind_of(info), .modified = MAX(info->st_mtime, 0)};
    block_init(&file->block, kind, destroy_file);
    if (file->kind == FILE_REGULAR) {
        file->size = (size_t)info->st_size;
        write_validators(file);
    }
    return file;
}

static struct open_file *load_whole(int fd, const struct stat *info, const struct file_conf *conf)
{
    size_t size = S_ISREG(info->st_mode) ? (size_t)info->st_size : 0;
    struct open_file *file = new_file(info, BLOCK_MEMORY, size);
    ssize_t got = 0;
    if (size)
        got = conf->read_on_pool ? file_read_if_cached(fd, file->content, size, 0)
                                 : file_read_at(fd, file->content, size, 0);
    if (got == (ssize_t)size) {
        close(fd);
        return file;
    }
    block_release(&file->block);
    return NULL;
}

static struct open_file *keep_open(int fd, const struct stat *info, const struct file_conf *conf)
{
    struct open_file *file = new_file(info, BLOCK_FILE, 0);
    file->block.fd = fd;
    /* Some file systems have no O_DIRECT; their files are read in the usual way. */
    file->is_direct = file->size >= conf->directio && fcntl(fd, F_SETFL, O_DIRECT) == 0;
    file->block.no_sendfile = !conf->sendfile || file->is_direct;
    if (conf->read_ahead)
        posix_fadvise(fd, 0, 0, POSIX_FADV_SEQUENTIAL);
    return file;
}

/* With one reference, or NULL with errno set. */
static struct open_file *open_anew(struct str path, const struct file_conf *conf, const struct file_manner *manner,
                                   bool may_load)
{
    /* Without O_NONBLOCK, opening a FIFO would wait for a writer. */
    int flags = O_RDONLY | O_NONBLOCK | O_NOCTTY | O_CLOEXEC;
    int fd = open_checking_symlinks(path.ptr, flags, manner->symlinks, manner->trusted);
    if (fd < 0)
        return NULL;
    struct stat info;
    if (fstat(fd, &info) < 0) {
        int error = errno;
        close(fd);
        errno = error;
        return NULL;
    }
    size_t size = (size_t)info.st_size;
    bool loads = !S_ISREG(info.st_mode) || !size || (may_load && size <= SMALL_FILE && size < conf->directio);
    struct open_file *file = loads ? load_whole(fd, &info, conf) : NULL;
    return file ? file : keep_open(fd, &info, conf);
}

/* How much of the path "from=" exempts. */
static size_t trusted_part(struct http_request *r, const struct template *from, struct str path)
{
    struct str start = template_eval(from, &r->ctx);
    if (!start.len || !str_starts(path, start))
        return 0;
    if (start.len == path.len || path.ptr[start.len] == '/')
        return start.len;
    return str_ends(start, STR("/")) ? start.len - 1 : 0;
}

static struct file_manner manner_for(struct http_request *r, const struct file_conf *conf, struct str path)
{
    size_t trusted = conf->symlinks.from ? trusted_part(r, conf->symlinks.from, path) : 0;
    return (struct file_manner){conf->symlinks.rule, trusted, conf->directio, conf->sendfile};
}

static struct open_file *open_through_cache(const struct cycle *cycle, struct str path, const struct file_conf *conf,
                                            const struct file_manner *manner)
{
    struct file_cache *cache = file_cache_of(cycle, conf->cache);
    struct cached_file *entry = file_cache_use(cache, path, manner, (uint64_t)conf->cache_valid * 1000);
    if (entry && entry->file) {
        block_hold(&entry->file->block);
        return entry->file;
    }
    if (entry && entry->error && conf->cache_errors) {
        errno = entry->error;
        return NULL;
    }

    struct open_file *file = open_anew(path, conf, manner, file_cache_has_memory(cache));
    int error = file ? 0 : errno;
    if (file || (conf->cache_errors && file_error_status(error) != 500)) {
        entry = entry ? entry : file_cache_add(cache, path);
        if (!file || entry->uses >= conf->cache_min_uses)
            file_cache_fill(cache, entry, manner, file, error);
    }
    errno = error;
    return file;
}

struct file_hold {
    struct http_hook end;
    struct open_file *file;
};

static void end_hold(struct http_hook *hook)
{
    block_release(&CONTAINER_OF(hook, struct file_hold, end)->file->block);
}

/* A subrequest's pool is its main request's, which would keep every file that a page includes. */
static void release_after(struct http_request *r, struct open_file *file)
{
    if (!r->parent || r->ended) {
        block_release_with(&file->block, r->ctx.pool);
        return;
    }
    struct file_hold *hold = POOL_NEW(r->ctx.pool, struct file_hold);
    *hold = (struct file_hold){{end_hold}, file};
    http_on_end(r, &hold->end);
}

struct open_file *http_open_file(struct http_request *r, struct str path)
{
    const struct file_conf *conf = http_file_conf(r->ctx.scope);
    struct file_manner manner = manner_for(r, conf, path);
    struct open_file *file =
        conf->cache ? open_through_cache(r->ctx.cycle, path, conf, &manner) : open_anew(path, conf, &manner, true);
    if (file)
        release_after(r, file);
    return file;
}

static bool stat_in_manner(struct str path, const struct file_manner *manner, struct stat *info)
{
    if (manner->symlinks == SYMLINKS_FOLLOWED)
        return stat(path.ptr, info) == 0;
    int fd = open_checking_symlinks(path.ptr, O_PATH | O_CLOEXEC, manner->symlinks, manner->trusted);
    if (fd < 0)
        return false;
    int error = fstat(fd, info) < 0 ? errno : 0;
    close(fd);
    errno = !error && S_ISLNK(info->st_mode) ? ELOOP : error;
    return !errno;
}

bool http_test_file(struct http_request *r, struct str path, enum file_kind *kind)
{
    const struct file_conf *conf = http_file_conf(r->ctx.scope);
    if (conf->cache) {
        const struct open_file *file = http_open_file(r, path);
        if (file)
            *kind = file->kind;
        if (file || errno != EACCES)
            return file != NULL;
    }
    struct file_manner manner = manner_for(r, conf, path);
    struct stat info;
    if (!stat_in_manner(path, &manner, &info))
        return false;
    *kind = kind_of(&info);
    return true;
}

bool file_error_is_absence(int error)
{
    return error == ENOENT || error == ENOTDIR || error == ENAMETOOLONG;
}

unsigned file_error_status(int error)
{
    if (file_error_is_absence(error))
        return 404;
    return error == EACCES || error == EPERM || error == ELOOP ? 403 : 500;
}

unsigned http_file_failed(struct http_request *r, int error, const char *call, struct str path)
{
    unsigned status = file_error_status(error);
    if (status != 404 || http_file_conf(r->ctx.scope)->log_not_found)
        log_error(&r->ctx.log, status == 500 ? LEVEL_CRIT : LEVEL_ERROR, error, "%s \"%.*s\" failed", call,
                  STR_ARG(path));
    return status;
}

/* For values that are known to need no escaping. A subrequest's fields outlast its file. */
static void put_field(struct http_request *r, enum field_id id, struct str value)
{
    if (r->parent)
        value = pool_str(r->ctx.pool, value);
    if (fields_has(&r->out.fields, id))
        fields_remove(&r->out.fields, id);
    fields_push(&r->out.fields, r->ctx.pool, (struct field){field_name(id), value, id});
}

int http_send_file(struct http_request *r, struct open_file *file)
{
    r->out.status = 200;
    r->out.content_length = (int64_t)file->size;
    r->allow_ranges = true;

    struct str type = fields_has(&r->out.fields, FIELD_CONTENT_TYPE) ? STR_NULL : http_type_of_uri(r);
    if (type.len)
        put_field(r, FIELD_CONTENT_TYPE, type);
    /* An error page's date would let browsers guess a lifetime for the error. */
    if (!r->forced_status || r->forced_status == 200) {
        r->last_modified = file->modified;
        put_field(r, FIELD_LAST_MODIFIED, file->last_modified);
    }
    if (http_file_conf(r->ctx.scope)->etag)
        put_field(r, FIELD_ETAG, file->etag);
    r->ctx.log.action = "sending response to client";
    if (!http_send_head(r))
        return STEP_TAKEN;

    struct chain body = {0};
    if (file->block.kind == BLOCK_FILE)
        chain_add_file(&body, &file->block, 0, file->size);
    else if (file->size)
        chain_add_memory(&body, &file->block, str_of(file->content, file->size));
    http_send_body(r, &body, true);
    return STEP_TAKEN;
}

static bool set_aio(struct conf *cf, void *field)
{
    struct str mode = cf->args[0];
    if (!str_is(mode, "on") && !str_is(mode, "off") && !str_is(mode, "threads") && !str_starts(mode, STR("threads=")))
        return conf_invalid(cf, mode);
    *(bool *)field = !str_is(mode, "off");
    return true;
}

static bool set_directio(struct conf *cf, void *field)
{
    if (!str_is(cf->args[0], "off"))
        return conf_set_size(cf, field);
    *(size_t *)field = SIZE_MAX;
    return true;
}

static bool set_alignment(struct conf *cf, void *field)
{
    const size_t *alignment = field;
    if (!conf_set_size(cf, field))
        return false;
    if (!*alignment || *alignment > (size_t)1024 * 1024 || (*alignment & (*alignment - 1)))
        return conf_error(cf, "\"directio_alignment\" must be a power of two, at most 1m");
    return true;
}

static bool set_symlinks(struct conf *cf, void *field)
{
    static const struct conf_name rules[] = {
        {"off", SYMLINKS_FOLLOWED}, {"on", SYMLINKS_REFUSED}, {"if_not_owner", SYMLINKS_OF_SAME_OWNER}, {0}};
    const struct conf_name *rule = NULL;
    const struct template *from = NULL;
    for (unsigned i = 0; i < cf->count; i++) {
        struct str arg = cf->args[i];
        if (!from && str_skip(&arg, "from=")) {
            from = template_compile(cf, arg);
            if (!from)
                return false;
            continue;
        }
        rule = rule ? NULL : conf_find_name(rules, arg);
        if (!rule)
            return conf_invalid(cf, arg);
    }
    if (!rule)
        return conf_error(cf, "\"disable_symlinks\" must have \"off\", \"on\" or \"if_not_owner\" parameter");
    if (from && rule->value == SYMLINKS_FOLLOWED)
        return conf_error(cf, "\"from=\" cannot be used with \"off\" parameter");
    *(struct symlink_conf *)field = (struct symlink_conf){rule->value, from};
    return true;
}

#define FILES struct file_conf

static const struct directive directives[] = {
    {"sendfile", IN_HTTP_ANY | IN_LOCATION_IF, CONF_FLAG(FILES, sendfile), "off",
     "Let the kernel send large files without copying them through weir."},
    {"etag", IN_HTTP_ANY, CONF_FLAG(FILES, etag), "on", "Give files an ETag, made of their time and size."},
    {"log_not_found", IN_HTTP_ANY, CONF_FLAG(FILES, log_not_found), "on", "Write missing files to the error log."},
    {"aio", IN_HTTP_ANY, CONF_CUSTOM(FILES, read_on_pool, set_aio, 1, 1, "on | off | threads[=pool]", 0), "off",
     "Read files that are not in memory on the work pool, so that a slow disk delays no other request."},
    {"output_buffers", IN_HTTP_ANY, CONF_BUFFERS(FILES, output_buffers), "2 32k",
     "The number times the size is how much of a file aio and directio read at once, from 4k to 16m."},
    {"read_ahead", IN_HTTP_ANY, CONF_SIZE(FILES, read_ahead), "0",
     "Any size but 0 tells the kernel that files are read from start to end."},
    {"directio", IN_HTTP_ANY, CONF_CUSTOM(FILES, directio, set_directio, 1, 1, "size | off", 0), "off",
     "Read files of at least this size past the kernel's page cache."},
    {"directio_alignment", IN_HTTP_ANY, CONF_CUSTOM(FILES, directio_alignment, set_alignment, 1, 1, "size", 0), "512",
     "The alignment of directio's reads, where a file system needs more than 4k."},
    {"disable_symlinks", IN_HTTP_ANY,
     CONF_CUSTOM(FILES, symlinks, set_symlinks, 1, 2, "off | on | if_not_owner [from=part]", 0), "off",
     "Refuse files whose path has a symbolic link, or one whose target has another owner."},
    {"open_file_cache", IN_HTTP_ANY, CONF_CUSTOM(FILES, cache, file_cache_set, 1, 2, "off | max=N [inactive=time]", 0),
     "off", "Keep up to N files open on each event loop, and small ones in memory."},
    {"open_file_cache_errors", IN_HTTP_ANY, CONF_FLAG(FILES, cache_errors), "off",
     "Let open_file_cache remember that a file is missing or forbidden."},
    {"open_file_cache_min_uses", IN_HTTP_ANY, CONF_NUMBER(FILES, cache_min_uses), "1",
     "How often a file is asked for before open_file_cache keeps it."},
    {"open_file_cache_valid", IN_HTTP_ANY, CONF_SECONDS(FILES, cache_valid), "60s",
     "How long open_file_cache trusts what it has before it opens the file again."},
    {0},
};

const struct module http_file_module = {
    .name = "http_file",
    .directives = directives,
    .conf_size = sizeof(struct file_conf),
    .always = true,
};
