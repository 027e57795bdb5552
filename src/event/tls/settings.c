/* Setters for the directives that the client's side and the backend's side share. */
#include "event/tls/settings.h"

#include "core/logfile.h"

#define PSK_MAX_IDENTITY 255
#define PSK_MAX_SECRET 256

const struct conf_name tls_protocol_names[] = {
    {"SSLv2", PROTOCOL_SSL2},
    {"SSLv3", PROTOCOL_SSL3},
    {"TLSv1", PROTOCOL_TLS10},
    {"TLSv1.1", PROTOCOL_TLS11},
    {"TLSv1.2", PROTOCOL_TLS12},
    {"TLSv1.3", PROTOCOL_TLS13},
    {0},
};

static bool any_has_variables(const tls_source_array *sources)
{
    ARRAY_FOR(source, sources)
        if (!source->template->is_constant)
            return true;
    return false;
}

bool tls_has_variable_credentials(const struct tls_common *settings)
{
    return any_has_variables(&settings->certificates) || any_has_variables(&settings->keys);
}

bool tls_set_source(struct conf *cf, void *field)
{
    *(struct tls_source *)field = (struct tls_source){.text = cf->args[0], .node = cf->is_default ? NULL : cf->node};
    return true;
}

bool tls_set_credential(struct conf *cf, void *field)
{
    tls_source_array *sources = field;
    const struct template *template = template_compile(cf, cf->args[0]);
    if (!template)
        return false;
    if (!(cf->directive->value.flags & CONF_REPEAT))
        *sources = (tls_source_array){0};
    *ARRAY_PUSH(cf->pool, sources) = (struct tls_source){cf->args[0], cf->node, template};
    return true;
}

static struct str next_line(struct str *text)
{
    struct str line = str_cut(text, '\n');
    return str_ends(line, STR("\r")) ? str_take(line, line.len - 1) : line;
}

bool tls_set_passwords(struct conf *cf, void *field)
{
    str_array *passwords = field;
    struct str text = conf_read_file(cf, conf_file_path(cf, cf->args[0]));
    if (!text.ptr)
        return false;
    *passwords = (str_array){0};
    while (text.len) {
        struct str line = next_line(&text);
        if (line.len)
            *ARRAY_PUSH(cf->pool, passwords) = line;
    }
    return true;
}

bool tls_set_command(struct conf *cf, void *field)
{
    *ARRAY_PUSH(cf->pool, (tls_command_array *)field) = cf->node;
    return true;
}

bool tls_set_psks(struct conf *cf, void *field)
{
    tls_psk_array *psks = field;
    struct str path = conf_file_path(cf, cf->args[0]);
    struct str text = conf_read_file(cf, path);
    if (!text.ptr)
        return false;
    *psks = (tls_psk_array){0};
    for (unsigned number = 1; text.len; number++) {
        struct str line = next_line(&text);
        if (!line.len || line.ptr[0] == '#')
            continue;
        struct str identity = str_cut(&line, ':');
        struct str secret = hex_decode(cf->pool, line);
        if (!identity.len || !secret.len)
            return conf_error(cf, "line %u of \"%s\" is not IDENTITY:HEX-SECRET", number, path.ptr);
        if (identity.len > PSK_MAX_IDENTITY || secret.len > PSK_MAX_SECRET)
            return conf_error(cf, "line %u of \"%s\" has an identity over %d bytes or a secret over %d", number,
                              path.ptr, PSK_MAX_IDENTITY, PSK_MAX_SECRET);
        *ARRAY_PUSH(cf->pool, psks) = (struct tls_psk){pool_str(cf->pool, identity), secret};
    }
    return psks->count || conf_error(cf, "\"%s\" holds no key", path.ptr);
}

bool tls_set_key_log(struct conf *cf, void *field)
{
    struct logfile **file = field;
    *file = logfile_open(cf, cf->args[0]);
    return *file != NULL;
}

bool tls_set_warmup(struct conf *cf, void *field)
{
    int64_t threshold = 1 << 20;
    int64_t idle = 1000;
    for (unsigned i = 0; i < cf->count; i++) {
        struct str arg = cf->args[i];
        if (str_is(arg, "off") && cf->count == 1)
            threshold = 0;
        else if (str_skip(&arg, "threshold="))
            threshold = conf_parse_size(arg);
        else if (str_skip(&arg, "idle="))
            idle = conf_parse_msec(arg);
        else if (!str_is(arg, "on"))
            idle = -1;
        if (threshold < 0 || idle < 0)
            return conf_invalid(cf, cf->args[i]);
    }
    *(struct tls_warmup *)field = (struct tls_warmup){(size_t)threshold, (uint64_t)idle};
    return true;
}
