/* The $secure_link variable: whether a link carries the right checksum and has not expired. */
#include "core/hash.h"
#include "core/secret.h"
#include "http/core.h"

struct secure_link_conf {
    const struct template *link, *signed_text;
    struct str secret;
};

MODULE_CONF(http_secure_link, struct secure_link_conf)

static bool digest_matches(struct str text, struct str digest)
{
    uint8_t expected[MD5_SIZE];
    hash_md5(text, expected);
    return secrets_equal(str_of((const char *)expected, MD5_SIZE), digest);
}

/* The target is "/prefix/hash/link". */
static struct str check_with_secret(struct http_request *r, struct str secret)
{
    struct str link = str_drop(r->main->in.target, 1);
    str_cut(&link, '/');
    struct str digest = hex_decode(r->ctx.pool, str_cut(&link, '/'));
    return link.len && digest_matches(pool_join(r->ctx.pool, link, secret), digest) ? link : STR_NULL;
}

/* Splits the value of secure_link, which is "hash[,expires]", and returns the hash. */
static struct str split_link(struct context *ctx, struct str *expires)
{
    *expires = template_eval(http_secure_link_conf(ctx->scope)->link, ctx);
    return str_cut(expires, ',');
}

static struct str get_secure_link(struct context *ctx, const struct variable *variable)
{
    const struct secure_link_conf *conf = http_secure_link_conf(ctx->scope);
    if (conf->secret.len)
        return check_with_secret(http_request_of(ctx), conf->secret);
    if (!conf->link || !conf->signed_text)
        return STR_NULL;
    struct str expires, digest = base64_decode(ctx->pool, split_link(ctx, &expires), true);
    int64_t deadline = expires.ptr ? str_to_number(expires) : INT64_MAX;
    if (deadline <= 0 || !digest_matches(template_eval(conf->signed_text, ctx), digest))
        return STR_NULL;
    return deadline < clock_wall() ? STR("0") : STR("1");
}

static struct str get_expires(struct context *ctx, const struct variable *variable)
{
    struct str expires;
    split_link(ctx, &expires);
    return str_to_number(expires) > 0 ? expires : STR_NULL;
}

/* A block that chooses one way of checking does not inherit the other. */
static void finish_scope(struct conf *cf)
{
    if (!conf_owns(cf->scope, http_secure_link_slot) ||
        (!conf_given(cf->scope, "secure_link") && !conf_given(cf->scope, "secure_link_md5")))
        return;
    if (conf_given(cf->scope, "secure_link_secret"))
        conf_error(cf, "\"secure_link_secret\" cannot be mixed with \"secure_link\" and \"secure_link_md5\"");
    struct secure_link_conf *conf = conf_edit(cf, cf->scope, http_secure_link_slot);
    conf->secret = STR_NULL;
}

static const struct directive directives[] = {
    {"secure_link", IN_HTTP_ANY, CONF_TEMPLATE(struct secure_link_conf, link), NULL,
     "Where a request has its checksum, in base64url, and after a comma the Unix time at which it expires."},
    {"secure_link_md5", IN_HTTP_ANY, CONF_TEMPLATE(struct secure_link_conf, signed_text), NULL,
     "The text, with a secret in it, whose MD5 digest the checksum must be."},
    {"secure_link_secret", IN_HTTP_ANY, CONF_STR(struct secure_link_conf, secret), NULL,
     "Check links of the form /prefix/hash/link, where the hash is the MD5 of the link and this word."},
    {0},
};

static const struct variable variables[] = {
    {"secure_link", VAR_HTTP | VAR_CACHED | VAR_CHANGEABLE, get_secure_link, 0,
     "Empty for a wrong checksum, \"0\" for an expired link, and otherwise \"1\"; under secure_link_secret, the link."},
    {"secure_link_expires", VAR_HTTP | VAR_CACHED | VAR_CHANGEABLE, get_expires, 0,
     "The time at which the link says that it expires."},
    {0},
};

const struct module http_secure_link_module = {
    .name = "http_secure_link",
    .directives = directives,
    .variables = variables,
    .conf_size = sizeof(struct secure_link_conf),
    .finish_scope = finish_scope,
};
