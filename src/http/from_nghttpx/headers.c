/* Derives what is done to the header fields of requests and responses. */
#include "core/escape.h"
#include "http/fields.h"
#include "http/from_nghttpx/translation.h"

static void derive_forwarding(struct translation *t)
{
    bool adds = setting_is_on(t, "add-x-forwarded-for"), strips = setting_is_on(t, "strip-incoming-x-forwarded-for");

    if (adds || strips)
        setting_add(t, "@forwarded-for",
                    !adds    ? STR("")
                    : strips ? STR("$remote_addr")
                             : STR("$proxy_add_x_forwarded_for"));
    adds = !setting_is_on(t, "no-add-x-forwarded-proto") && !setting_is_on(t, "http2-proxy");
    strips = !setting_is_on(t, "no-strip-incoming-x-forwarded-proto");
    if (adds || strips)
        setting_add(t, "@forwarded-proto", !adds ? STR("") : strips ? STR("$scheme") : STR("$forwarded_proto"));
    if (adds && !strips)
        setting_add(t, "@appends-proto", STR("yes"));
    setting_add(t, "@early-data", setting_is_on(t, "@front-tls") ? STR("$ssl_early_data") : STR(""));
}

static void derive_forwarded(struct translation *t)
{
    struct value given = setting(t, "add-forwarded");
    struct text text = TEXT_IN(t->pool);

    for (struct str list = pool_lower(t->pool, given.text), name; str_next_item(&list, ',', &name);) {
        struct str style = str_is(name, "by") || str_is(name, "for")
                               ? setting(t, pool_join(t->pool, STR("forwarded-"), name).ptr).text
                               : STR_NULL;

        if (style.ptr)
            text_printf(&text, " %s", quoted(t, pool_printf(t->pool, "%.*s=%s", STR_ARG(name), style.ptr)));
        else if (!str_is(name, "host") && !str_is(name, "proto"))
            translation_fail(t, given, "invalid parameter \"%.*s\" of \"add-forwarded\"", STR_ARG(name));
        else if (str_is(name, "host") || !setting_is_on(t, "http2-proxy"))
            text_printf(&text, " %.*s", STR_ARG(name));
    }
    if (setting_is_on(t, "strip-incoming-forwarded"))
        text_add(&text, STR(" strip"));
    if (text.len)
        setting_add(t, "@forwarded", str_drop(text_str(&text), 1));
}

static void derive_added(struct translation *t, const char *option, const char *derived)
{
    ARRAY_FOR(given, setting_values(t, option)) {
        struct str value = given->text, name = str_cut(&value, ':');

        if (!value.ptr || !field_name_is_valid(name))
            translation_fail(t, *given, "invalid header \"%s\"", given->text.ptr);
        else if (!str_trim(value).len ||
                 FIELD_BIT(field_id_of(name)) &
                     (FIELDS_HOP_BY_HOP | FIELD_BIT(FIELD_CONTENT_LENGTH) | FIELD_BIT(FIELD_HOST)))
            translation_warn(t, *given, "the header \"%.*s\" is not carried over: it is empty, or weir sets it",
                             STR_ARG(name));
        else
            setting_addf(t, derived, "%s %s", quoted(t, name), quoted(t, without_variables(t, str_trim(value))));
    }
}

static struct str alternative_services(struct translation *t, const char *option)
{
    struct text text = TEXT_IN(t->pool);

    ARRAY_FOR(given, setting_values(t, option)) {
        struct str rest = given->text, protocol = str_cut(&rest, ','), port = str_cut(&rest, ','),
                   host = str_cut(&rest, ',');

        str_cut(&rest, ','); /* the origin, which only an HTTP/2 frame could carry */
        if (!protocol.len || str_to_number(port) < 1 || str_to_number(port) > UINT16_MAX)
            translation_fail(t, *given, "invalid value \"%s\" of \"%s\"", given->text.ptr, option);
        text_add(&text, text.len ? STR(", ") : STR(""));
        text_escaped(&text, protocol, ESCAPE_COMPONENT);
        text_printf(&text, "=\"%.*s:%.*s\"%s%.*s", STR_ARG(host), STR_ARG(port), rest.len ? "; " : "", STR_ARG(rest));
    }
    return without_variables(t, text_str(&text));
}

static void derive_alt_svc(struct translation *t)
{
    struct str http1 = alternative_services(t, "altsvc"), http2 = alternative_services(t, "http2-altsvc");

    if (!http1.len && !http2.len)
        return;
    setting_add(t, "@alt-svc", STR("map $request_alpn$upstream_http_alt_svc $alt_svc {"));
    if (http1.len)
        setting_addf(t, "@alt-svc", "http/1.1 %s;", quoted(t, http1));
    if (http2.len)
        setting_addf(t, "@alt-svc", "~^h2c?$ %s;", quoted(t, http2));
    setting_add(t, "@alt-svc", STR("}"));
    setting_add(t, "@response-headers", STR("Alt-Svc $alt_svc"));
}

static void derive_redirects(struct translation *t)
{
    const char *host = setting_is_on(t, "host-rewrite") ? "$upstream_last_server" : "$http_host";

    setting_add(t, "@backend-host", STR("$upstream_last_server"));
    if (setting_is_on(t, "host-rewrite") && setting_is_on(t, "@unix-backend")) {
        host = "$backend_authority";
        setting_values(t, "@backend-host")->items[0].text = str_c(host);
        setting_add(t, "@backend-map",
                    STR("map $upstream_last_server $backend_authority { volatile; ~^unix: localhost; default "
                        "$upstream_last_server; }"));
    }
    if (setting_is_on(t, "no-location-rewrite") || setting_is_on(t, "http2-proxy"))
        return;
    setting_addf(t, "@redirects", "http://%s/ $scheme://$http_host/", host);
    setting_addf(t, "@redirects", "https://%s/ $scheme://$http_host/", host);
}

static void derive_server_name(struct translation *t)
{
    struct value name = setting(t, "server-name");

    if (str_is(name.text, "on") || str_is(name.text, "off") || str_is(name.text, "build"))
        translation_warn(t, name, "\"server-name\" is not carried over: \"%s\" is a keyword of server_tokens",
                         name.text.ptr);
    setting_add(t, "@server-name", without_variables(t, name.text));
    if (setting_is_on(t, "no-server-rewrite") || setting_is_on(t, "http2-proxy"))
        setting_add(t, "@keeps-server", STR("yes"));
}

void derive_headers(struct translation *t)
{
    struct str passed =
        STR("Date,X-Pad,X-Accel-Redirect,X-Accel-Expires,X-Accel-Limit-Rate,X-Accel-Buffering,X-Accel-Charset");

    derive_forwarding(t);
    derive_forwarded(t);
    derive_added(t, "add-request-header", "@request-headers");
    derive_added(t, "add-response-header", "@response-headers");
    derive_alt_svc(t);
    derive_redirects(t);
    derive_server_name(t);
    for (struct str name; str_next_item(&passed, ',', &name);)
        setting_add(t, "@passed-headers", name);
}
