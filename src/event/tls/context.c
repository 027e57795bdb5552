/* Building OpenSSL's contexts: the steps that the client's side and the backend's side share. */
#include "event/tls/context.h"

#include "core/logfile.h"
#include "event/tls/link.h"
#include "os/file.h"

#include <errno.h>
#include <sys/mman.h>
#include <unistd.h>

#define BOTH_ROLES (SSL_CONF_FLAG_SERVER | SSL_CONF_FLAG_CLIENT)

static SSL_CONF_CTX *open_commands(unsigned role)
{
    SSL_CONF_CTX *commands = SSL_CONF_CTX_new();
    SSL_CONF_CTX_set_flags(commands, role | SSL_CONF_FLAG_FILE | SSL_CONF_FLAG_CERTIFICATE | SSL_CONF_FLAG_SHOW_ERRORS);
    return commands;
}

void tls_digest_commands(struct conf *cf, struct tls_digest *digest, const struct tls_common *settings)
{
    SSL_CONF_CTX *commands = settings->commands.count ? open_commands(BOTH_ROLES) : NULL;
    ARRAY_FOR(command, &settings->commands) {
        const struct str *args = (*command)->args;
        const struct tls_file *file = NULL;
        conf_point_at(cf, *command);
        if (SSL_CONF_cmd_value_type(commands, args[0].ptr) == SSL_CONF_TYPE_FILE)
            file = tls_file_load(cf, args[1], args[0].ptr);
        tls_digest_add(digest, args[0]);
        tls_digest_add(digest, file ? tls_digest_str(&file->digest) : args[1]);
    }
    SSL_CONF_CTX_free(commands);
}

void tls_digest_common(struct conf *cf, struct tls_digest *digest, const struct tls_common *settings)
{
    tls_digest_add(digest, settings->ciphers.text);
    tls_digest_add_number(digest, settings->protocols);
    tls_digest_add_number(digest, settings->key_log != NULL);
    tls_digest_add_number(digest, (uint64_t)settings->verify_depth);
    tls_digest_commands(cf, digest, settings);
}

SSL_CTX *tls_context_find(struct conf *cf, const struct tls_digest *digest)
{
    return table_get(&tls_load_of(cf)->contexts, tls_digest_str(digest));
}

static void free_context(void *ctx)
{
    SSL_CTX_free(ctx);
}

void tls_log_key(const struct tls_common *settings, struct str line)
{
    if (!settings || !settings->key_log)
        return;
    char buffer[512];
    struct text text = TEXT_ON(buffer, NULL);
    text_printf(&text, "%.*s\n", STR_ARG(line));
    if (!logfile_write(settings->key_log, text_str(&text), 0))
        log_error(NULL, LEVEL_ERROR, errno, "write() to \"%s\" failed", logfile_name(settings->key_log).ptr);
}

static void log_key(const SSL *ssl, const char *line)
{
    tls_log_key(tls_link_of(ssl)->settings, str_c(line));
}

static void set_protocols(SSL_CTX *ctx, unsigned protocols)
{
    static const struct {
        unsigned protocol;
        uint64_t ban;
    } bans[] = {
        {PROTOCOL_SSL3, SSL_OP_NO_SSLv3},    {PROTOCOL_TLS10, SSL_OP_NO_TLSv1},   {PROTOCOL_TLS11, SSL_OP_NO_TLSv1_1},
        {PROTOCOL_TLS12, SSL_OP_NO_TLSv1_2}, {PROTOCOL_TLS13, SSL_OP_NO_TLSv1_3},
    };
    SSL_CTX_set_min_proto_version(ctx, 0);
    SSL_CTX_set_max_proto_version(ctx, 0);
    SSL_CTX_clear_options(ctx, SSL_OP_NO_SSL_MASK);
    for (size_t i = 0; i < COUNT_OF(bans); i++)
        if (!(protocols & bans[i].protocol))
            SSL_CTX_set_options(ctx, bans[i].ban);
}

SSL_CTX *tls_context_create(struct conf *cf, const SSL_METHOD *method, const struct tls_digest *digest,
                            const struct tls_common *settings, const struct tls_trust *trust)
{
    SSL_CTX *ctx = SSL_CTX_new(method);
    if (!ctx) {
        conf_error(cf, "SSL_CTX_new() failed (%s)", tls_take_error().text);
        return NULL;
    }
    pool_cleanup(cf->pool, free_context, ctx);
    table_put(&tls_load_of(cf)->contexts, pool_str(cf->pool, tls_digest_str(digest)), ctx);
    set_protocols(ctx, settings->protocols);
    SSL_CTX_set_options(ctx, SSL_OP_NO_COMPRESSION | SSL_OP_DONT_INSERT_EMPTY_FRAGMENTS);
    SSL_CTX_set_mode(ctx, SSL_MODE_RELEASE_BUFFERS | SSL_MODE_NO_AUTO_CHAIN);
    SSL_CTX_set_read_ahead(ctx, 1);
    SSL_CTX_set1_cert_store(ctx, trust->store);
    SSL_CTX_set_verify_depth(ctx, (int)settings->verify_depth);
    if (settings->key_log) /* OpenSSL formats every secret for any callback */
        SSL_CTX_set_keylog_callback(ctx, log_key);
    if (settings->ciphers.text.ptr && !SSL_CTX_set_cipher_list(ctx, settings->ciphers.text.ptr)) {
        tls_point_at(cf, &settings->ciphers);
        conf_error(cf, "SSL_CTX_set_cipher_list(\"%s\") failed (%s)", settings->ciphers.text.ptr,
                   tls_take_error().text);
        return NULL;
    }
    return ctx;
}

bool tls_context_use(struct conf *cf, SSL_CTX *ctx, const struct tls_credential *credential)
{
    return SSL_CTX_use_cert_and_key(ctx, credential->certificate, credential->key, credential->chain, 1) ||
           conf_error(cf, "SSL_CTX_use_certificate(\"%s\") failed (%s)", credential->certificate_input.name.ptr,
                      tls_take_error().text);
}

/* OpenSSL wants a path, and the worker may not be able to open the real one; so it gets a copy in memory. */
static int run_with_file(struct conf *cf, SSL_CONF_CTX *commands, const char *name, struct str path)
{
    const struct tls_file *file = tls_file_load(cf, path, name);
    int fd = file ? memfd_create("ssl_conf_command", MFD_CLOEXEC) : -1;
    if (fd < 0)
        return 0;
    int result = 0;
    if (file_write_all(fd, file->bytes.ptr, file->bytes.len))
        result = SSL_CONF_cmd(commands, name, pool_printf(cf->pool, "/proc/self/fd/%d", fd).ptr);
    close(fd);
    return result;
}

static bool run_command(struct conf *cf, SSL_CONF_CTX *commands, const struct conf_node *node)
{
    const char *name = node->args[0].ptr;
    struct str value = node->args[1];
    int type = SSL_CONF_cmd_value_type(commands, name);
    conf_point_at(cf, node);
    int result =
        type == SSL_CONF_TYPE_FILE
            ? run_with_file(cf, commands, name, value)
            : SSL_CONF_cmd(commands, name, (type == SSL_CONF_TYPE_DIR ? conf_file_path(cf, value) : value).ptr);
    return result > 0 ||
           conf_error(cf, "SSL_CONF_cmd(\"%s\", \"%s\") failed (%s)", name, value.ptr, tls_take_error().text);
}

bool tls_command_sets_groups(const struct conf_node *command)
{
    return str_ieq(command->args[0], STR("Groups")) || str_ieq(command->args[0], STR("Curves"));
}

bool tls_context_run_commands(struct conf *cf, SSL_CTX *ctx, const struct tls_common *settings, bool is_server)
{
    if (!settings->commands.count)
        return true;
    SSL_CONF_CTX *commands = open_commands(is_server ? SSL_CONF_FLAG_SERVER : SSL_CONF_FLAG_CLIENT);
    bool ok = true;
    SSL_CONF_CTX_set_ssl_ctx(commands, ctx);
    ARRAY_FOR(command, &settings->commands)
        if (!is_server || !tls_command_sets_groups(*command))
            ok = ok && run_command(cf, commands, *command);
    if (ok && !SSL_CONF_CTX_finish(commands))
        ok = conf_error(cf, "SSL_CONF_finish() failed (%s)", tls_take_error().text);
    SSL_CONF_CTX_free(commands);
    return ok;
}
