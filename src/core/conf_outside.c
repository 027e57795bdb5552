/* What a load takes from the outside world, through its bundle: files, names and the environment. */
#include "core/bundle.h"
#include "core/conf_loader.h"

#include <errno.h>
#include <fcntl.h>
#include <glob.h>
#include <limits.h>
#include <netdb.h>
#include <sys/stat.h>
#include <unistd.h>

#define MAX_FILE_SIZE ((size_t)256 << 20)
#define FIRST_READ_SIZE 256

/* The producer's argument is `name`, with a NUL after it. */
static const struct bundle_item *get_item(struct conf *cf, struct str kind, struct str name, bundle_producer *produce)
{
    struct str key = pool_join(cf->loader->scratch, kind, name);
    return bundle_get(cf->cycle->bundle, key, produce, key.ptr + kind.len);
}

static struct str absolute_path(const struct conf *cf, struct str directory, struct str path)
{
    return pool_join(cf->pool, str_starts(path, STR("/")) ? STR("") : directory, path);
}

struct str conf_prefix_path(const struct conf *cf, struct str path)
{
    return absolute_path(cf, str_c(cf->cycle->options->prefix), path);
}

struct str conf_file_path(const struct conf *cf, struct str path)
{
    struct str main_file = str_c(cf->cycle->options->conf_path);
    return absolute_path(cf, str_take(main_file, (size_t)(str_rfind_char(main_file, '/') + 1)), path);
}

/* `expected` is only a hint: a pipe has no size, and a file may grow. */
static void read_all(struct bundle_item *item, struct pool *pool, int fd, size_t expected)
{
    size_t len = 0, capacity = MAX(expected + 1, FIRST_READ_SIZE);
    char *content = pool_raw(pool, capacity);
    for (ssize_t count; (count = read(fd, content + len, capacity - len)) != 0;) {
        if (count < 0 && errno == EINTR)
            continue;
        if (count < 0 || len + (size_t)count >= MAX_FILE_SIZE) {
            item->error = count < 0 ? errno : EFBIG;
            return;
        }
        len += (size_t)count;
        if (len == capacity) {
            capacity *= 2;
            content = memcpy(pool_raw(pool, capacity), content, len);
        }
    }
    content[len] = '\0';
    item->data = str_of(content, len);
}

static void produce_file(struct bundle_item *item, struct pool *pool, const void *path)
{
    int fd = open(path, O_RDONLY | O_CLOEXEC | O_NOCTTY);
    struct stat status;
    if (fd < 0 || fstat(fd, &status) < 0)
        item->error = errno;
    else if ((size_t)status.st_size >= MAX_FILE_SIZE)
        item->error = EFBIG;
    else
        read_all(item, pool, fd, (size_t)status.st_size);
    if (fd >= 0)
        close(fd);
}

static struct str read_file(struct conf *cf, struct str path, bool may_be_missing)
{
    if (!str_starts(path, STR("/")))
        path = conf_file_path(cf, path);
    const struct bundle_item *item = get_item(cf, STR("file:"), path, produce_file);
    if (!item->error)
        return item->data;
    if (item->error != ENOENT || !may_be_missing)
        conf_error(cf, "%s() \"%.*s\" failed (%d: %s)", item->error == EISDIR || item->error == EFBIG ? "read" : "open",
                   STR_ARG(path), item->error, strerror(item->error));
    return STR_NULL;
}

struct str conf_read_file(struct conf *cf, struct str path)
{
    return read_file(cf, path, false);
}

struct str conf_read_optional_file(struct conf *cf, struct str path)
{
    return read_file(cf, path, true);
}

/* The data is the paths, each followed by a NUL. */
static void produce_glob(struct bundle_item *item, struct pool *pool, const void *pattern)
{
    glob_t found = {0};
    int result = glob(pattern, 0, NULL, &found);
    if (result != 0 && result != GLOB_NOMATCH)
        item->error = result == GLOB_NOSPACE ? ENOMEM : EIO;
    struct text paths = TEXT_IN(pool);
    for (size_t i = 0; i < found.gl_pathc; i++)
        text_add(&paths, str_of(found.gl_pathv[i], strlen(found.gl_pathv[i]) + 1));
    item->data = text_str(&paths);
    globfree(&found);
}

str_array conf_glob(struct conf *cf, struct str pattern)
{
    const struct bundle_item *item = get_item(cf, STR("glob:"), pattern, produce_glob);
    if (item->error)
        conf_error(cf, "glob() \"%.*s\" failed (%d: %s)", STR_ARG(pattern), item->error, strerror(item->error));
    str_array paths = {0};
    for (struct str rest = item->data; rest.len;)
        *ARRAY_PUSH(cf->pool, &paths) = str_cut(&rest, '\0');
    return paths;
}

static void produce_environment(struct bundle_item *item, struct pool *pool, const void *name)
{
    const char *value = getenv(name);
    if (value)
        item->data = pool_str(pool, str_c(value));
    else
        item->error = ENOENT;
}

const struct bundle_item *conf_get_environment(struct conf *cf, struct str name)
{
    return get_item(cf, STR("env:"), name, produce_environment);
}

static void produce_hostname(struct bundle_item *item, struct pool *pool, const void *unused)
{
    (void)unused;
    char name[HOST_NAME_MAX + 1] = "";
    if (gethostname(name, sizeof(name)) < 0)
        item->error = errno;
    else
        item->data = pool_lower(pool, str_c(name));
}

struct str conf_get_hostname(struct conf *cf)
{
    return get_item(cf, STR("hostname:"), STR(""), produce_hostname)->data;
}

/* The data is the addresses as text, each followed by a space. */
static void produce_addresses(struct bundle_item *item, struct pool *pool, const void *host)
{
    const struct addrinfo hints = {.ai_flags = AI_ADDRCONFIG, .ai_socktype = SOCK_STREAM};
    struct addrinfo *found;
    if (getaddrinfo(host, NULL, &hints, &found) != 0) {
        item->error = ENOENT;
        return;
    }
    struct text list = TEXT_IN(pool);
    struct table seen = {.pool = pool};
    for (const struct addrinfo *info = found; info; info = info->ai_next) {
        struct addr addr = {.len = MIN(info->ai_addrlen, sizeof(addr.v6))};
        memcpy(&addr.v6, info->ai_addr, addr.len);
        struct str text = addr_str(pool, &addr, false);
        if (!table_put(&seen, text, item))
            text_printf(&list, "%s ", text.ptr);
    }
    item->data = text_str(&list);
    freeaddrinfo(found);
}

static bool add_literal(struct conf *cf, addr_array *addrs, struct str text, uint16_t port)
{
    struct addr addr;
    if (!addr_parse_ip(&addr, text))
        return false;
    addr_set_port(&addr, port);
    *ARRAY_PUSH(cf->pool, addrs) = addr;
    return true;
}

addr_array conf_resolve(struct conf *cf, struct str host, uint16_t port)
{
    addr_array addrs = {0};
    if (str_starts(host, STR("[")) && str_ends(host, STR("]"))) {
        add_literal(cf, &addrs, str_of(host.ptr + 1, host.len - 2), port);
    } else if (host.len && !add_literal(cf, &addrs, host, port)) {
        struct str list = get_item(cf, STR("host:"), host, produce_addresses)->data;
        for (struct str text; str_next_item(&list, ' ', &text);)
            add_literal(cf, &addrs, text, port);
    }
    return addrs;
}

void conf_make_directory(struct conf *cf, struct str path)
{
    if (cf->cycle->options->inspecting || table_get(&cf->loader->directories, path))
        return;
    path = pool_str(cf->pool, path);
    table_put(&cf->loader->directories, path, cf->cycle);
    *ARRAY_PUSH(cf->pool, &cf->cycle->directories) = path;
}

static bool is_left_at_default(const struct scope *scope, const struct default_directory *directory)
{
    const char *conf = scope->confs[directory->slot];
    if (((const struct str *)(conf + directory->offset))->ptr != directory->path.ptr)
        return false;
    for (const struct scope *child = scope->first_child; child; child = child->next_sibling)
        if (child->level != IN_STREAM && is_left_at_default(child, directory))
            return true;
    return scope->level == IN_SERVER;
}

void conf_make_default_directories(struct conf *cf)
{
    ARRAY_FOR(directory, &cf->loader->default_directories) {
        if (is_left_at_default(cf->cycle->root, directory))
            conf_make_directory(cf, directory->path);
    }
}
