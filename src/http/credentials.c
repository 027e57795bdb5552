/* Decodes Basic credentials. */
#include "http/credentials.h"

#include "core/escape.h"
#include "http/core.h"

bool http_basic_credentials(const struct http_request *r, enum field_id id, struct credentials *credentials)
{
    const struct str scheme = STR("Basic ");
    struct str value = fields_get(&r->in.fields, id);
    if (!str_istarts(value, scheme))
        return false;

    struct str password = base64_decode(r->ctx.pool, str_trim(str_drop(value, scheme.len)), false);
    if (!password.len || str_find_char(password, '\0') >= 0)
        return false;
    struct str user = str_cut(&password, ':');
    if (!user.len || !password.ptr)
        return false;

    *credentials = (struct credentials){pool_str(r->ctx.pool, user), pool_str(r->ctx.pool, password)};
    return true;
}

enum field_id http_credentials_field(const struct http_request *r)
{
    bool as_proxy = r->in.method == METHOD_CONNECT || (r->in.authority.len && http_settings(r)->is_forward_proxy);
    return as_proxy ? FIELD_PROXY_AUTHORIZATION : FIELD_AUTHORIZATION;
}
