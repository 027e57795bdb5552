/* Carries what OpenSSL has made of a server's settings over to QUIC, and reports what cannot be carried. */
#include "event/quic/policy.h"

#include "event/quic/algorithms.h"

/* Of OpenSSL's. This one asks for 128 bits, which all that QUIC offers has, but for one group. */
enum { HIGHEST_SECURITY_LEVEL = 3 };

/* The `ssl_conf_command` names whose effect is read back from OpenSSL, or that restrict nothing under TLS 1.3. */
static const char followed_commands[] = "Ciphersuites,Groups,Curves,Options,Protocol,MinProtocol,MaxProtocol,"
                                        "CipherString,DHParameters,ECDHParameters";
static const char harmless_commands[] = "NumTickets,RecordPadding,ServerInfoFile,RequestCAFile,RequestCAPath,"
                                        "ClientCAFile,ClientCAPath,ChainCAFile,ChainCAPath";

static void point_at(struct conf *cf, const struct scope *server, const char *directive)
{
    const struct conf_node *node = conf_inherited(server, directive);
    conf_point_at(cf, node ? node : server->node);
}

static void warn_unused(struct conf *cf, const struct scope *server, bool is_set, const char *directive)
{
    if (!is_set)
        return;
    point_at(cf, server, directive);
    conf_warn(cf, "\"%s\" has no effect on QUIC", directive);
}

static bool stops_replays(const struct ssl_conf *conf)
{
    return !(SSL_CTX_get_options(conf->loaded->ctx) & SSL_OP_NO_ANTI_REPLAY);
}

bool quic_takes_early_data(const struct ssl_conf *conf, size_t *limit)
{
    /* A client's certificate is checked only when the handshake is complete. */
    *limit = conf->early_data == EARLY_DATA_ON && conf->verify == VERIFY_OFF ? conf->max_early_data : 0;
    return conf->early_data != EARLY_DATA_OFF && !stops_replays(conf);
}

static void report_unused(struct conf *cf, const struct scope *server)
{
    const struct ssl_conf *conf = ssl_conf(server);
    warn_unused(cf, server, conf->common.psks.count, "ssl_psk_file");
    warn_unused(cf, server, conf->sct_directories.count, "ssl_sct_dir");
    warn_unused(cf, server, conf->session_memcached, "ssl_session_memcached");
    warn_unused(cf, server, conf->stapling.at_startup, "ssl_stapling_startup");
    warn_unused(cf, server, conf->alpn.len, "ssl_alpn");
    warn_unused(cf, server, conf->compresses_certificates, "ssl_certificate_compression");
    if (conf->ticket_keys.count > 1) {
        point_at(cf, server, "ssl_session_ticket_key");
        conf_warn(cf, "QUIC resumes sessions only under the first \"ssl_session_ticket_key\"");
    }
    if (conf->early_data != EARLY_DATA_OFF && stops_replays(conf)) {
        point_at(cf, server, "ssl_early_data");
        conf_warn(cf, "QUIC accepts no early data, since it cannot follow \"Options AntiReplay\"");
    }
}

static bool check_commands(struct conf *cf, const struct ssl_conf *conf)
{
    ARRAY_FOR(command, &conf->common.commands) {
        struct str name = (*command)->args[0];
        conf_point_at(cf, *command);
        if (str_has_token(str_c(harmless_commands), name))
            conf_warn(cf, "\"ssl_conf_command %s\" has no effect on QUIC", name.ptr);
        else if (!str_has_token(str_c(followed_commands), name))
            return conf_error(cf, "\"ssl_conf_command %s\" cannot be applied to a \"listen ... quic\" server",
                              name.ptr);
    }
    return true;
}

static bool allows_tls13(SSL_CTX *ctx)
{
    long highest = SSL_CTX_get_max_proto_version(ctx);
    return !(SSL_CTX_get_options(ctx) & SSL_OP_NO_TLSv1_3) && (!highest || highest >= TLS1_3_VERSION);
}

static bool add_ciphers(struct text *priorities, const SSL_CTX *ctx)
{
    STACK_OF(SSL_CIPHER) *ciphers = SSL_CTX_get_ciphers(ctx);
    size_t before = priorities->len;
    for (int i = 0; i < sk_SSL_CIPHER_num(ciphers); i++) {
        const struct tls_algorithm *cipher =
            tls_algorithm_named(tls13_ciphers, str_c(SSL_CIPHER_get_name(sk_SSL_CIPHER_value(ciphers, i))));
        if (cipher && cipher->gnutls)
            text_printf(priorities, ":+%s", cipher->gnutls);
    }
    return priorities->len > before;
}

static bool add_groups(struct conf *cf, struct text *priorities, struct str names)
{
    size_t before = priorities->len;
    for (const struct tls_algorithm *group = tls13_groups; !names.ptr && group->code; group++)
        text_printf(priorities, ":+GROUP-%s", group->gnutls);
    for (struct str name; str_next_item(&names, ':', &name);) {
        const struct tls_algorithm *group = tls_algorithm_named(tls13_groups, name);
        if (group)
            text_printf(priorities, ":+GROUP-%s", group->gnutls);
        else
            conf_warn(cf, "QUIC does not offer the group \"%.*s\"", STR_ARG(name));
    }
    return priorities->len > before;
}

static const char *refuse(struct conf *cf, const struct scope *server, const char *directive, const char *need)
{
    point_at(cf, server, directive);
    conf_error(cf, "\"%s\" must %s for the \"listen ... quic\" directive", directive, need);
    return NULL;
}

const char *quic_policy_of(struct conf *cf, const struct scope *server)
{
    const struct ssl_conf *conf = ssl_conf(server);
    SSL_CTX *ctx = conf->loaded->ctx;
    struct text priorities = TEXT_IN(cf->pool);
    if (!conf->common.certificates.count)
        return refuse(cf, server, "ssl_certificate", "be defined");
    if (!allows_tls13(ctx))
        return refuse(cf, server, conf->common.protocols & PROTOCOL_TLS13 ? "ssl_conf_command" : "ssl_protocols",
                      "enable TLSv1.3");
    if (SSL_CTX_get_security_level(ctx) > HIGHEST_SECURITY_LEVEL)
        return refuse(cf, server, "ssl_ciphers", "not set @SECLEVEL above 3");
    if (!check_commands(cf, conf))
        return NULL;
    report_unused(cf, server);

    text_add(&priorities, STR("NORMAL:%DISABLE_TLS13_COMPAT_MODE:-VERS-ALL:+VERS-TLS1.3:-CIPHER-ALL:-GROUP-ALL"));
    if (SSL_CTX_get_options(ctx) & SSL_OP_CIPHER_SERVER_PREFERENCE)
        text_add(&priorities, STR(":%SERVER_PRECEDENCE"));
    if (!add_ciphers(&priorities, ctx))
        return refuse(cf, server, "ssl_conf_command", "leave a TLSv1.3 cipher that QUIC has");
    point_at(cf, server, "ssl_ecdh_curve");
    if (!add_groups(cf, &priorities, str_c(conf->loaded->groups)))
        return refuse(cf, server, "ssl_ecdh_curve", "name a group that QUIC has");
    if (SSL_CTX_get_security_level(ctx) == HIGHEST_SECURITY_LEVEL)
        text_add(&priorities, STR(":-GROUP-FFDHE2048"));
    return text_str(&priorities).ptr;
}
