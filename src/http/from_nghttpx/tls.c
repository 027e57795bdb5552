/* Derives the TLS settings that are more than one option's value. */
#include "http/from_nghttpx/translation.h"
#include "http/nghttpx_syntax.h"

#include <unistd.h>

static void derive_protocols(struct translation *t)
{
    static const char *const versions[] = {"TLSv1", "TLSv1.1", "TLSv1.2", "TLSv1.3"};
    struct value list = setting(t, "tls-proto-list"), least = setting(t, "tls-min-proto-version");
    struct text text = TEXT_IN(t->pool);

    for (size_t i = 0; i < COUNT_OF(versions); i++) {
        struct str version = str_c(versions[i]);

        if (list.text.len ? str_has_token(list.text, i ? version : STR("TLSv1.0"))
                          : str_compare(version, least.text) >= 0 &&
                                str_compare(version, setting(t, "tls-max-proto-version").text) <= 0)
            text_printf(&text, "%s%s", text.len ? " " : "", version.ptr);
    }
    if (!text.len)
        translation_fail(t, list.text.len ? list : least, "no TLS version is left");
    setting_add(t, "@protocols", text_str(&text));
}

static void derive_alpn(struct translation *t)
{
    struct value given = setting(t, "alpn-list");
    struct text text = TEXT_IN(t->pool);

    for (struct str list = given.text, protocol; str_next_item(&list, ',', &protocol);) {
        if (str_is(protocol, "h2") || str_is(protocol, "http/1.1"))
            text_printf(&text, "%s%.*s", text.len ? " " : "", STR_ARG(protocol));
        else
            translation_warn(t, given,
                             "the protocol \"%.*s\" is not carried over: weir has no SPDY, NPN or drafts of HTTP/2",
                             STR_ARG(protocol));
    }
    if (text.len)
        setting_add(t, "@alpn", text_str(&text));
}

static void derive_memcached(struct translation *t, const char *option, const char *derived)
{
    struct value given = setting(t, option);
    struct str parameter = given.text, address = nghttpx_address(t->pool, str_cut(&parameter, ';'));

    if (!given.text.len)
        return;
    if (!address.ptr || (parameter.len && !str_ieq(parameter, STR("tls"))))
        translation_fail(t, given, "invalid value \"%s\" of \"%s\"", given.text.ptr, option);
    else
        setting_addf(t, derived, "%s%s", quoted(t, address), parameter.len ? " tls" : "");
}

static struct str system_authorities(void)
{
    static const char *const bundles[] = {"/etc/ssl/certs/ca-certificates.crt", "/etc/pki/tls/certs/ca-bundle.crt",
                                          "/etc/ssl/cert.pem"};

    for (size_t i = 0; i < COUNT_OF(bundles); i++)
        if (access(bundles[i], R_OK) == 0)
            return str_c(bundles[i]);
    return str_c(bundles[0]);
}

void derive_tls(struct translation *t)
{
    struct value authorities = setting(t, "cacert");

    derive_protocols(t);
    derive_alpn(t);
    derive_memcached(t, "tls-ticket-key-memcached", "@ticket-memcached");
    derive_memcached(t, "tls-session-cache-memcached", "@session-memcached");
    setting_add(t, "@authorities", authorities.text.len ? authorities.text : system_authorities());
    if (authorities.text.len && setting_is_on(t, "@back-tls") && !setting_is_on(t, "insecure"))
        translation_warn(t, authorities,
                         "backends are verified against \"cacert\" alone, and not the system's authorities too");
    if (setting_is_on(t, "@quic") &&
        setting_is_on(t, "frontend-quic-early-data") != setting_is_on(t, "tls-no-postpone-early-data"))
        translation_warn(
            t, setting(t, "frontend-quic-early-data"),
            "\"frontend-quic-early-data\" is not carried over: QUIC follows \"tls-no-postpone-early-data\"");
}
