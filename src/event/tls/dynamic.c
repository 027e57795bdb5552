/* Certificates and keys that variables name. */
#include "event/tls/dynamic.h"

#include "event/tls/lru.h"
#include "os/file.h"

#include <errno.h>
#include <fcntl.h>
#include <openssl/err.h>
#include <sys/stat.h>
#include <unistd.h>

#define MAX_FILE_SIZE (1 << 20)

struct object_cache {
    size_t max;
    uint64_t inactive, valid;
    unsigned local;
};

/* A certificate with its chain, or a key. */
struct object {
    X509 *certificate;
    STACK_OF(X509) * chain;
    EVP_PKEY *key;
    struct tls_digest digest;
};

struct cached_object {
    struct lru_entry entry;
    struct object object;
    uint64_t loaded;
};

/* One attempt to get an object. */
struct wish {
    struct context *ctx;
    const struct tls_common *settings;
    struct str text;
    bool is_key;
    struct tls_input input;
    bool was_cached;
};

static void release_object(void *data)
{
    struct object *object = data;
    X509_free(object->certificate);
    pem_free_certificates(object->chain);
    EVP_PKEY_free(object->key);
}

static struct object share_object(struct object object)
{
    if (object.key) {
        EVP_PKEY_up_ref(object.key);
    } else {
        X509_up_ref(object.certificate);
        object.chain = X509_chain_up_ref(object.chain);
    }
    return object;
}

static void empty_entry(struct lru_entry *entry)
{
    release_object(&CONTAINER_OF(entry, struct cached_object, entry)->object);
}

static void destroy_entries(void *local)
{
    lru_clear(local);
    free(local);
}

bool tls_set_object_cache(struct conf *cf, void *field)
{
    const struct object_cache **result = field;
    int64_t max = 0;
    int64_t inactive = 10000;
    int64_t valid = 60000;
    *result = NULL;
    for (unsigned i = 0; i < cf->count; i++) {
        struct str arg = cf->args[i];
        if (str_is(arg, "off"))
            return true;
        if (str_skip(&arg, "max="))
            max = str_to_number(arg);
        else if (str_skip(&arg, "inactive="))
            inactive = conf_parse_msec(arg);
        else
            valid = str_skip(&arg, "valid=") ? conf_parse_msec(arg) : -1;
        if (max < 0 || inactive < 0 || valid < 0)
            return conf_invalid(cf, cf->args[i]);
    }
    if (!max)
        return conf_error(cf, "\"%s\" must have the \"max\" parameter", cf->node->name.ptr);
    struct object_cache *cache = POOL_NEW(cf->pool, struct object_cache);
    *cache = (struct object_cache){(size_t)max, (uint64_t)inactive, (uint64_t)valid,
                                   cycle_reserve_local(cf->cycle, destroy_entries)};
    *result = cache;
    return true;
}

static struct lru *entries_of(const struct wish *wish)
{
    void **local = cycle_local(wish->ctx->cycle, wish->settings->object_cache->local);
    if (!*local) {
        struct lru *entries = NEW(struct lru);
        entries->empty = empty_entry;
        *local = entries;
    }
    return *local;
}

/* Anything but a small regular file could stall the loop. Returns STR_NULL with errno set. */
static struct str read_small_file(struct pool *pool, struct str path)
{
    errno = EINVAL;
    int fd = strlen(path.ptr) == path.len ? open(path.ptr, O_RDONLY | O_NONBLOCK | O_CLOEXEC) : -1;
    if (fd < 0)
        return STR_NULL;
    struct stat status;
    char *bytes = NULL;
    ssize_t len = -1;
    if (fstat(fd, &status) != 0 || !S_ISREG(status.st_mode)) {
        errno = EINVAL;
    } else if (status.st_size > MAX_FILE_SIZE) {
        errno = EFBIG;
    } else {
        bytes = pool_raw(pool, (size_t)status.st_size + 1);
        len = file_read_at(fd, bytes, (size_t)status.st_size, 0);
    }
    int error = errno;
    close(fd);
    errno = error;
    return len < 0 ? STR_NULL : str_of(bytes, (size_t)len);
}

static bool load_object(struct wish *wish, struct object *object, bool *was_encrypted)
{
    const char *what = wish->is_key ? "certificate key" : "certificate";
    struct tls_input *input = &wish->input;
    if (tls_input_is_file(input)) {
        input->bytes = read_small_file(wish->ctx->pool, input->name);
        if (!input->bytes.ptr) {
            log_error(&wish->ctx->log, LEVEL_ERROR, errno, "cannot load %s \"%s\"", what, input->name.ptr);
            return false;
        }
    }
    if (wish->is_key) {
        object->key = pem_key(input, &wish->settings->passwords, was_encrypted);
    } else {
        object->chain = pem_certificates(input->bytes);
        object->certificate = sk_X509_shift(object->chain);
        tls_digest_add(&object->digest, input->bytes);
    }
    if (object->key || object->certificate)
        return true;
    log_error(&wish->ctx->log, LEVEL_ERROR, 0, "cannot load %s \"%s\" (%s)", what, input->name.ptr,
              tls_take_error().text);
    return false;
}

/* An encrypted key is not cached, for the next block that names it may lack the password. */
static bool load_through_cache(struct wish *wish, struct object *object, bool must_be_fresh)
{
    const struct object_cache *cache = wish->settings->object_cache;
    struct lru *entries = entries_of(wish);
    struct tls_digest key = {{wish->is_key}};
    bool was_encrypted = false;
    tls_digest_add(&key, wish->text);
    struct lru_entry *entry = lru_find(entries, tls_digest_str(&key));
    struct cached_object *cached = entry ? CONTAINER_OF(entry, struct cached_object, entry) : NULL;
    if (cached && !must_be_fresh && clock_now() - cached->loaded < cache->valid) {
        entry->expires = clock_now() + cache->inactive;
        *object = share_object(cached->object);
        wish->was_cached = true;
        return true;
    }
    lru_remove(entries, tls_digest_str(&key));
    if (!load_object(wish, object, &was_encrypted))
        return false;
    if (!was_encrypted) {
        cached = lru_entry_create(sizeof(*cached), tls_digest_str(&key), clock_now() + cache->inactive);
        cached->object = share_object(*object);
        cached->loaded = clock_now();
        lru_add(entries, &cached->entry, cache->max);
    }
    return true;
}

static const struct object *get_object(struct wish *wish, bool must_be_fresh)
{
    struct object *object = POOL_NEW(wish->ctx->pool, struct object);
    bool was_encrypted;
    pool_cleanup(wish->ctx->pool, release_object, object);
    wish->input = tls_input_of(wish->ctx->pool, wish->ctx->cycle, wish->text);
    wish->was_cached = false;
    bool ok = wish->settings->object_cache ? load_through_cache(wish, object, must_be_fresh)
                                           : load_object(wish, object, &was_encrypted);
    return ok ? object : NULL;
}

bool tls_credential_eval(struct tls_credential *credential, struct context *ctx, const struct tls_common *settings,
                         size_t index)
{
    struct wish for_chain = {ctx, settings, template_eval(settings->certificates.items[index].template, ctx), false};
    struct wish for_key = {ctx, settings, template_eval(settings->keys.items[index].template, ctx), true};
    *credential = (struct tls_credential){0};
    if (!for_chain.text.len)
        return true;
    /* After a renewal, one of the two may be cached and the other new. */
    for (bool is_retry = false;; is_retry = true) {
        const struct object *chain = get_object(&for_chain, is_retry);
        const struct object *key = chain ? get_object(&for_key, is_retry) : NULL;
        if (!key)
            return false;
        if (X509_check_private_key(chain->certificate, key->key)) {
            *credential = (struct tls_credential){for_chain.input,    for_key.input, chain->digest,
                                                  chain->certificate, chain->chain,  key->key};
            return true;
        }
        ERR_clear_error();
        if (!for_chain.was_cached && !for_key.was_cached)
            break;
    }
    log_error(&ctx->log, LEVEL_ERROR, 0, "the key \"%s\" does not match the certificate \"%s\"", for_key.input.name.ptr,
              for_chain.input.name.ptr);
    return false;
}
