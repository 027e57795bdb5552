/* The state directive: loads a group's live edits from a file, and replaces the file with each edit. */
#include "upstream/state_file.h"

#include "core/table.h"
#include "os/draft.h"
#include "os/file.h"
#include "upstream/group.h"
#include "upstream/peers.h"
#include "upstream/state_format.h"

#include <errno.h>
#include <fcntl.h>
#include <pthread.h>
#include <sys/stat.h>
#include <unistd.h>

#define MAX_FILE_SIZE ((off_t)64 << 20)
#define ERROR_TEXT_SIZE 128
#define FILE_MODE 0644

struct state_file {
    struct str path, directory;
    struct str content; /* as the load found it; absent if there was no file */
};

struct upstream_state_conf {
    const struct state_file *file;
};

MODULE_CONF(upstream_state, struct upstream_state_conf)

/* While nobody holds it, every state file says what its group does. */
static pthread_mutex_t editing = PTHREAD_MUTEX_INITIALIZER;

/* Under that lock: the paths that the newest cycle gives, by the address of a group's state. An edit may come from a
 * request that began before a reload, whose own cycle knows only the file of its day. */
static struct table current_paths;

static struct str key_of(const struct upstream *group)
{
    return str_of((const char *)&group->state, sizeof(struct upstream_state *));
}

static struct str failure(const char *action, const char *path, struct pool *pool)
{
    char buffer[ERROR_TEXT_SIZE];
    int error = errno;
    return pool_printf(pool, "%s state file \"%s\" failed (%d: %s)", action, path, error,
                       strerror_r(error, buffer, sizeof(buffer)));
}

/* These two return absent, or what failed. */

static struct str begin_file(struct draft *draft, const char *path, struct pool *pool)
{
    return draft_create(draft, path, FILE_MODE) ? STR_NULL : failure("creating", path, pool);
}

static struct str commit_file(struct draft *draft, struct str content, struct pool *pool)
{
    if (!file_write_all(draft->fd, content.ptr, content.len) || fsync(draft->fd) != 0) {
        draft_discard(draft);
        return failure("writing", draft->path, pool);
    }
    if (!draft_publish(draft))
        return failure("replacing", draft->path, pool);
    (void)draft_sync_directory(draft->path);
    return STR_NULL;
}

static struct str present_content(const struct upstream *group, struct pool *pool)
{
    upstream_server_array servers = peers_servers(group->state, pool, true);
    return state_format(&servers, pool);
}

static struct str edit_and_save(const struct upstream *group, const char *path, group_editor *edit, void *data,
                                struct pool *pool)
{
    struct draft draft;
    struct str problem = begin_file(&draft, path, pool);
    if (problem.ptr)
        return problem;
    upstream_server_array before = peers_servers(group->state, pool, true);
    if (!edit(group, data)) {
        draft_discard(&draft);
        return STR_NULL;
    }
    problem = commit_file(&draft, present_content(group, pool), pool);
    if (problem.ptr)
        peers_restore_servers(group->state, &before);
    return problem;
}

struct str group_edit(const struct upstream *group, group_editor *edit, void *data, struct pool *pool)
{
    struct str problem = STR_NULL;
    pthread_mutex_lock(&editing);
    const char *path = table_get(&current_paths, key_of(group));
    if (path)
        problem = edit_and_save(group, path, edit, data, pool);
    else
        edit(group, data);
    pthread_mutex_unlock(&editing);
    return problem;
}

/* The file may have changed since the master read it: a worker that follows a crash gets the last good load, however
 * old. So the worker reads it again, with its own rights. */
static struct str latest_content(const struct state_file *file, struct pool *pool)
{
    int fd = open(file->path.ptr, O_RDONLY | O_NONBLOCK | O_CLOEXEC);
    if (fd < 0)
        return file->content;
    struct stat status;
    struct str content = file->content;
    if (fstat(fd, &status) == 0 && status.st_size < MAX_FILE_SIZE) {
        char *bytes = pool_raw(pool, (size_t)status.st_size + 1);
        ssize_t len = file_read_at(fd, bytes, (size_t)status.st_size, 0);
        content = len < 0 ? content : str_of(bytes, (size_t)len);
    }
    close(fd);
    return content;
}

/* Returns absent, or what went wrong. */
static struct str take_up(const struct upstream *group, const struct state_file *file, struct pool *pool)
{
    upstream_server_array edits = {0};
    struct str stored = latest_content(file, pool);
    struct str problem = state_parse(stored, group->scope->realm, pool, &edits);
    if (problem.ptr)
        return pool_printf(pool, "state file \"%s\" is ignored: %s", file->path.ptr, problem.ptr);
    if (stored.ptr)
        peers_apply_edits(group, &edits);

    struct draft draft;
    problem = begin_file(&draft, file->path.ptr, pool);
    if (problem.ptr)
        return pool_printf(pool, "%s: live edits will be refused until the worker may write to \"%s\"", problem.ptr,
                           file->directory.ptr);
    /* They differ if the configuration has overruled an edit, or edits were made before there was a file. */
    struct str content = present_content(group, pool);
    if (!str_eq(content, state_format(&edits, pool)))
        return commit_file(&draft, content, pool);
    draft_discard(&draft);
    return STR_NULL;
}

static void remember_path(const struct upstream *group, struct str path)
{
    char *copy = pool_alloc(current_paths.pool, path.len + 1);
    memcpy(copy, path.ptr, path.len);
    table_put(&current_paths, pool_str(current_paths.pool, key_of(group)), copy);
}

static void start(struct cycle *cycle)
{
    struct pool *pool = pool_create();
    pthread_mutex_lock(&editing);
    if (current_paths.pool)
        pool_destroy(current_paths.pool);
    current_paths = (struct table){.pool = pool_create()};
    for (int realm = 0; realm < REALM_COUNT; realm++) {
        ARRAY_FOR(group, upstream_groups(cycle, realm)) {
            const struct state_file *file = (*group)->scope ? upstream_state_conf((*group)->scope)->file : NULL;
            if (!file)
                continue;
            remember_path(*group, file->path);
            struct str problem = take_up(*group, file, pool);
            if (problem.ptr)
                log_error(NULL, LEVEL_ERROR, 0, "%s", problem.ptr);
        }
    }
    pthread_mutex_unlock(&editing);
    pool_destroy(pool);
}

static bool set_state(struct conf *cf, void *field)
{
    struct table *paths = cycle_shared(cf->cycle, upstream_state_slot, sizeof(*paths));
    struct state_file *file = POOL_NEW(cf->pool, struct state_file);
    file->path = conf_prefix_path(cf, cf->args[0]);
    file->directory = pool_str(cf->pool, str_take(file->path, (size_t)MAX(str_rfind_char(file->path, '/'), 1)));
    *(const struct state_file **)field = file;
    paths->pool = cf->pool;
    if (table_put(paths, file->path, file))
        return conf_error(cf, "state file \"%s\" already belongs to another upstream", file->path.ptr);
    if (cf->cycle->options->inspecting)
        return true;

    /* A directory that is there already, such as the configuration's, must not be given to the worker. */
    if (!conf_glob(cf, file->directory).count)
        conf_make_directory(cf, file->directory);
    upstream_server_array edits;
    file->content = conf_read_optional_file(cf, file->path);
    struct str problem = state_parse(file->content, cf->scope->realm, cf->pool, &edits);
    return !problem.ptr || conf_error(cf, "invalid state file \"%s\": %s", file->path.ptr, problem.ptr);
}

static const struct directive directives[] = {
    {"state", IN_GROUP, CONF_CUSTOM(struct upstream_state_conf, file, set_state, 1, 1, "file", 0), NULL,
     "Keep the group's live edits in this file, so that they outlive a restart. The worker must be able to write to "
     "its directory."},
    {0},
};

const struct module upstream_state_module = {
    .name = "upstream_state",
    .directives = directives,
    .conf_size = sizeof(struct upstream_state_conf),
    .start = start,
};
