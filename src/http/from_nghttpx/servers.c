/* Derives the server blocks: one for each kind of frontend and each set of names that a certificate has. */
#include "core/conf.h"
#include "http/from_nghttpx/translation.h"
#include "http/nghttpx_syntax.h"
#include "http/uri.h"

#include <openssl/pem.h>
#include <openssl/x509v3.h>

#define LINE(t, ...) setting_addf(t, "@servers", __VA_ARGS__)

enum role { ROLE_PROXY, ROLE_PROXY_BY_SNI, ROLE_API, ROLE_HEALTH, ROLES };

struct frontend {
    struct str address;
    enum role role;
    bool is_plain, is_quic, has_proxy_protocol;
};

/* The certificates for the same host names. */
struct site {
    struct str names;
    str_array lines;
};

struct servers {
    ARRAY(struct frontend) frontends;
    ARRAY(struct site) sites; /* the first is the default */
    str_array error_lines;
};

static bool read_parameter(struct frontend *frontend, struct str parameter)
{
    static const struct conf_name roles[] = {
        {"sni-fwd", ROLE_PROXY_BY_SNI}, {"api", ROLE_API}, {"healthmon", ROLE_HEALTH}, {0}};
    const struct conf_name *role = conf_find_name(roles, parameter);

    if (role && frontend->role >= ROLE_API)
        return role->value < ROLE_API;
    if (role)
        frontend->role = role->value;
    frontend->is_plain |= str_is(parameter, "no-tls");
    frontend->is_quic |= str_is(parameter, "quic");
    frontend->has_proxy_protocol |= str_is(parameter, "proxyproto");
    return role || str_has_token(STR("tls,no-tls,quic,proxyproto"), parameter);
}

static void read_frontend(struct translation *t, struct servers *servers, struct value given)
{
    struct str rest = given.text;
    struct frontend frontend = {
        .address = nghttpx_address(t->pool, str_cut(&rest, ';')),
        .is_plain =
            setting_is_on(t, "frontend-no-tls") || setting_is_on(t, "client") || setting_is_on(t, "client-proxy"),
        .has_proxy_protocol = setting_is_on(t, "accept-proxy-protocol"),
    };
    bool is_valid = frontend.address.ptr != NULL, is_unix = str_skip(&frontend.address, "unix:");

    for (struct str parameter; str_next_item(&rest, ';', &parameter);)
        is_valid &= read_parameter(&frontend, pool_lower(t->pool, parameter));
    if (!is_valid || (frontend.is_quic && (is_unix || frontend.is_plain || frontend.role >= ROLE_API))) {
        translation_fail(t, given, "invalid frontend \"%s\"", given.text.ptr);
        return;
    }
    if (is_unix)
        frontend.address = pool_join(t->pool, STR("unix:"), absolute_path(t, frontend.address));
    *ARRAY_PUSH(t->pool, &servers->frontends) = frontend;
    if (!frontend.is_plain)
        setting_add(t, "@front-tls", STR("yes"));
    if (frontend.is_quic)
        setting_add(t, "@quic", STR("yes"));
    /* The API can add any kind of backend. */
    for (struct str kinds = STR("@back-tls,@back-h2,@dns"), kind;
         frontend.role == ROLE_API && str_next_item(&kinds, ',', &kind);)
        setting_add(t, pool_str(t->pool, kind).ptr, STR("yes"));
}

static void add_name(const struct translation *t, str_array *names, const ASN1_STRING *string)
{
    struct str name = str_of((const char *)ASN1_STRING_get0_data(string), (size_t)ASN1_STRING_length(string));
    struct str bare = name, host, port;

    str_skip(&bare, "*.");
    if (uri_parse_host(t->pool, bare, &host, &port) && !port.ptr && str_find_char(host, '*') < 0 &&
        !strchr("~.$", host.ptr[0]))
        *ARRAY_PUSH(t->pool, names) = pool_lower(t->pool, name);
}

static int compare_names(const void *left, const void *right)
{
    return str_compare(*(const struct str *)left, *(const struct str *)right);
}

/* Sorted, so that certificates for the same names share a server, as an RSA and an ECDSA one must. */
static struct str as_arguments(const struct translation *t, str_array *names)
{
    struct text text = TEXT_IN(t->pool);

    if (names->count)
        qsort(names->items, names->count, sizeof *names->items, compare_names);
    ARRAY_FOR(name, names)
        text_printf(&text, " %s", quoted(t, *name));
    return text_str(&text);
}

/* As arguments of server_name; empty if the file cannot be read or has none. */
static struct str names_in_certificate(const struct translation *t, struct str path)
{
    str_array names = {0};
    BIO *file = BIO_new_file(path.ptr, "r");
    X509 *certificate = file ? PEM_read_bio_X509(file, NULL, NULL, NULL) : NULL;
    GENERAL_NAMES *others = certificate ? X509_get_ext_d2i(certificate, NID_subject_alt_name, NULL, NULL) : NULL;
    const X509_NAME *subject = certificate ? X509_get_subject_name(certificate) : NULL;
    int common = subject ? X509_NAME_get_index_by_NID(subject, NID_commonName, -1) : -1;

    for (int i = 0; i < sk_GENERAL_NAME_num(others); i++)
        if (sk_GENERAL_NAME_value(others, i)->type == GEN_DNS)
            add_name(t, &names, sk_GENERAL_NAME_value(others, i)->d.dNSName);
    if (!names.count && common >= 0)
        add_name(t, &names, X509_NAME_ENTRY_get_data(X509_NAME_get_entry(subject, common)));
    GENERAL_NAMES_free(others);
    X509_free(certificate);
    BIO_free(file);
    return as_arguments(t, &names);
}

static void add_certificate(struct translation *t, struct servers *servers, struct value certificate, struct str key,
                            struct str scts)
{
    struct str names = names_in_certificate(t, certificate.text);
    struct site *site = NULL;

    if (!names.len && servers->sites.count) {
        translation_warn(t, certificate, "the subcert \"%s\" is not carried over: no host name can be read from it",
                         certificate.text.ptr);
        return;
    }
    ARRAY_FOR(each, &servers->sites)
        site = str_eq(each->names, names) ? each : site;
    site = site ? site : ARRAY_PUSH(t->pool, &servers->sites);
    site->names = names;
    *ARRAY_PUSH(t->pool, &site->lines) = pool_printf(t->pool, "ssl_certificate %s;", quoted(t, certificate.text));
    *ARRAY_PUSH(t->pool, &site->lines) = pool_printf(t->pool, "ssl_certificate_key %s;", quoted(t, key));
    if (scts.len)
        *ARRAY_PUSH(t->pool, &site->lines) = pool_printf(t->pool, "ssl_sct_dir %s;", quoted(t, scts));
}

static void read_subcert(struct translation *t, struct servers *servers, struct value given)
{
    struct str scts = given.text, certificate = str_cut(&scts, ';'), key = str_cut(&certificate, ':');

    if (!key.len || !certificate.len || (scts.len && !str_skip(&scts, "sct-dir=")))
        translation_fail(t, given, "invalid subcert \"%s\"", given.text.ptr);
    else
        add_certificate(t, servers, (struct value){absolute_path(t, certificate), given.place}, absolute_path(t, key),
                        scts.len ? absolute_path(t, scts) : STR_NULL);
}

static void read_certificates(struct translation *t, struct servers *servers)
{
    if (!setting_is_on(t, "certificate-file") || !setting_is_on(t, "private-key-file")) {
        translation_warn(t, setting(t, "frontend"),
                         "TLS needs \"certificate-file\" and \"private-key-file\"; add them, or ssl_certificate and "
                         "ssl_certificate_key");
        ARRAY_PUSH(t->pool, &servers->sites);
    } else {
        add_certificate(t, servers, setting(t, "certificate-file"), setting(t, "private-key-file").text,
                        setting(t, "tls-sct-dir").text);
    }
    ARRAY_FOR(subcert, setting_values(t, "subcert"))
        read_subcert(t, servers, *subcert);
}

static void add_error_page(struct translation *t, struct servers *servers, struct str codes, struct str name,
                           struct str path)
{
    *ARRAY_PUSH(t->pool, &servers->error_lines) =
        pool_printf(t->pool, "error_page %.*s /.error-page/%.*s;", STR_ARG(codes), STR_ARG(name));
    *ARRAY_PUSH(t->pool, &servers->error_lines) =
        pool_printf(t->pool, "location = /.error-page/%.*s { internal; default_type text/html; alias %s; }",
                    STR_ARG(name), quoted(t, without_variables(t, absolute_path(t, path))));
}

/* In both programs the first page for a status wins, and in nghttpx "*" is one for every status. nghttpx answers 431 to
 * a head that is too large, for which weir has 494. */
static void read_error_pages(struct translation *t, struct servers *servers)
{
    struct str general = STR_NULL;
    bool is_taken[600] = {[499] = true};

    ARRAY_FOR(page, setting_values(t, "error-page")) {
        struct str path = page->text, code = str_cut(&path, '=');
        int64_t status = str_to_number(code);

        if (!path.len || (!str_is(code, "*") && (status < 400 || status >= (int64_t)COUNT_OF(is_taken)))) {
            translation_fail(t, *page, "invalid error-page \"%s\"", page->text.ptr);
        } else if (str_is(code, "*")) {
            general = general.ptr ? general : path;
        } else if (!general.ptr && !is_taken[status]) {
            is_taken[status] = true;
            add_error_page(t, servers, status == 431 ? STR("494 =431") : code, code, path);
        }
    }
    if (general.ptr) {
        add_error_page(t, servers, STR("400 403 404 405 413 414 421 425 500 501 502 503 504 505"), STR("any"), general);
        *ARRAY_PUSH(t->pool, &servers->error_lines) = STR("error_page 494 =431 /.error-page/any;");
    } else {
        *ARRAY_PUSH(t->pool, &servers->error_lines) = STR("error_page 494 =431 @too_large;");
        *ARRAY_PUSH(t->pool, &servers->error_lines) = STR("location @too_large { return 431; }");
    }
}

static void write_listen(struct translation *t, const struct frontend *frontend, bool is_first)
{
    struct text parameters = TEXT_IN(t->pool);
    struct str port = frontend->address;

    text_add(&parameters, frontend->is_quic ? STR(" quic") : frontend->is_plain ? STR("") : STR(" ssl"));
    if (!frontend->is_quic && frontend->has_proxy_protocol)
        text_add(&parameters, STR(" proxy_protocol"));
    if (!frontend->is_quic && is_first)
        text_printf(&parameters, " backlog=%s", setting(t, "backlog").text.ptr);
    if (!frontend->is_quic && is_first && setting_is_on(t, "fastopen") && !str_starts(port, STR("unix:")))
        text_printf(&parameters, " fastopen=%s", setting(t, "fastopen").text.ptr);
    if (str_skip(&port, "*:")) {
        LINE(t, "listen %s%s;", port.ptr, text_str(&parameters).ptr);
        LINE(t, "listen [::]:%s%s;", port.ptr, text_str(&parameters).ptr);
    } else {
        LINE(t, "listen %s%s;", quoted(t, frontend->address), text_str(&parameters).ptr);
    }
}

static void write_content(struct translation *t, const struct servers *servers, enum role role)
{
    if (role >= ROLE_API && setting_is_on(t, "mruby-file"))
        LINE(t, "mruby_file off;");
    if (role == ROLE_HEALTH) {
        LINE(t, "return 200;");
    } else if (role == ROLE_API) {
        LINE(t, "client_max_body_size %s;", setting(t, "api-max-request-body").text.ptr);
        LINE(t, "location / { routes_api main; }");
    } else {
        if (setting_is_on(t, "http2-proxy")) {
            LINE(t, "# As under nghttpx, the backend is the next proxy. To do without: forward_proxy on; tunnel_pass;");
            LINE(t, "forward_proxy chain;");
        }
        LINE(t, "location / { route_pass main%s; }", role == ROLE_PROXY_BY_SNI ? " match_sni" : "");
        ARRAY_FOR(line, &servers->error_lines)
            setting_add(t, "@servers", *line);
    }
}

static void write_server(struct translation *t, const struct servers *servers, enum role role, const struct site *site)
{
    bool is_first = site == servers->sites.items, is_open = false, has_proxy_protocol = false, has_tls = false;

    ARRAY_FOR(frontend, &servers->frontends) {
        if (frontend->role != role || (frontend->is_plain && !is_first))
            continue;
        if (!is_open) {
            setting_add(t, "@servers", STR(""));
            LINE(t, "server {");
        }
        write_listen(t, frontend, is_first);
        is_open = true;
        has_tls |= !frontend->is_plain;
        has_proxy_protocol |= frontend->has_proxy_protocol;
    }
    if (!is_open)
        return;
    if (has_tls && servers->sites.count > 1 && site->names.len)
        LINE(t, "server_name%s;", site->names.ptr);
    for (size_t i = 0; has_tls && i < site->lines.count; i++)
        setting_add(t, "@servers", site->lines.items[i]);
    if (has_proxy_protocol)
        LINE(t, "set_real_ip_from 0.0.0.0/0; set_real_ip_from ::/0; set_real_ip_from unix:; real_ip_header "
                "proxy_protocol;");
    write_content(t, servers, role);
    LINE(t, "}");
}

void derive_servers(struct translation *t)
{
    struct servers servers = {0};

    ARRAY_FOR(frontend, setting_values(t, "frontend"))
        read_frontend(t, &servers, *frontend);
    if (setting_is_on(t, "@front-tls"))
        read_certificates(t, &servers);
    else
        ARRAY_PUSH(t->pool, &servers.sites);
    read_error_pages(t, &servers);
    for (enum role role = 0; role < ROLES; role++)
        ARRAY_FOR(site, &servers.sites)
            write_server(t, &servers, role, site);

    struct str old = setting(t, "frontend-read-timeout").text, header = setting(t, "frontend-header-timeout").text;

    setting_add(t, "@header-timeout", header.len ? header : old.len ? old : STR("1m"));
    setting_add(t, "@body-timeout",
                setting_is_on(t, "stream-read-timeout") ? setting(t, "stream-read-timeout").text
                : old.len                               ? old
                                                        : STR("24h"));
}
