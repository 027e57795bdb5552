/* fastcgi_pass, its directives and its variables. */
#include "http/gateways/fastcgi.h"
#include "core/regex.h"
#include "http/gateways/cgi.h"

static const struct pass_scheme schemes[] = {{""}, {0}};
static const struct gateway gateway = {
    .kind = BACKEND_FASTCGI, .schemes = schemes, .codec = &fastcgi_codec, .prepare = cgi_prepare};

static bool set_pass(struct conf *cf, void *field)
{
    return (*(const struct pass **)field = pass_configure(cf, &gateway, cf->args[0])) != NULL;
}

static bool set_split(struct conf *cf, void *field)
{
    const struct regex *regex = *(const struct regex **)field = regex_compile(cf, cf->args[0], false);

    if (regex && regex_group_count(regex) != 2)
        return conf_error(cf, "pattern \"%.*s\" must have 2 captures", STR_ARG(cf->args[0]));
    return regex != NULL;
}

/* The variable's `arg` is the group that it stands for. */
static struct str get_part(struct context *ctx, const struct variable *variable)
{
    const struct fastcgi_conf *conf = http_fastcgi_conf(ctx->scope);
    struct str uri = http_request_of(ctx)->uri, groups[3];
    bool is_split = conf->split_path_info && regex_groups(conf->split_path_info, uri, groups, 3) == REGEX_MATCHED;
    struct str part = is_split ? groups[variable->arg] : variable->arg == 1 ? uri : STR_NULL;

    if (variable->arg == 1 && str_ends(part, STR("/")))
        return pool_join(ctx->pool, part, conf->index);
    return part.ptr ? part : STR("");
}

static const struct variable variables[] = {
    {"fastcgi_script_name", VAR_HTTP, get_part, 1,
     "The URI, or the first group of fastcgi_split_path_info, with fastcgi_index after a final slash."},
    {"fastcgi_path_info", VAR_HTTP, get_part, 2, "The second group of fastcgi_split_path_info."},
    {0},
};

static const struct directive directives[] = {
    {"fastcgi_pass", IN_LOCATION | IN_LOCATION_IF, CONF_CUSTOM(struct fastcgi_conf, pass, set_pass, 1, 1, "address", 0),
     NULL, "Pass requests to a FastCGI server or upstream group."},
    {"fastcgi_index", IN_HTTP_ANY, CONF_STR(struct fastcgi_conf, index), NULL,
     "The file name that $fastcgi_script_name adds to a URI ending in a slash."},
    {"fastcgi_split_path_info", IN_HTTP_ANY,
     CONF_CUSTOM(struct fastcgi_conf, split_path_info, set_split, 1, 1, "regex", 0), NULL,
     "Two groups that give $fastcgi_script_name and $fastcgi_path_info."},
    {"fastcgi_catch_stderr", IN_HTTP_ANY, CONF_STRS(struct fastcgi_conf, catch_stderr, 1), NULL,
     "Count the response as invalid if the error stream has this text before the head is complete."},
    {"fastcgi_keep_conn", IN_HTTP_ANY, CONF_FLAG(struct fastcgi_conf, keep_conn), "off",
     "Ask the server to keep the connection open, which keepalive needs."},
    {0},
};

const struct module http_fastcgi_module = {
    .name = "http_fastcgi",
    .directives = directives,
    .variables = variables,
    .conf_size = sizeof(struct fastcgi_conf),
};
