/* allow and deny: admits clients by address. */
#include "core/context.h"
#include "core/networks.h"

struct access_rule {
    struct cidr network;
    bool allows;
};

typedef ARRAY(struct access_rule) rule_array;

struct access_conf {
    rule_array rules;
};

MODULE_CONF(access, struct access_conf)

static int check_address(struct context *ctx)
{
    ARRAY_FOR(rule, &access_conf(ctx->scope)->rules) {
        if (!cidr_contains(&rule->network, ctx->remote))
            continue;
        if (rule->allows) /* 425 has the client ask again after its handshake */
            return rule->network.family != AF_UNSPEC && ctx->client && ctx->client->may_be_forged ? 425 : STEP_ALLOW;
        /* HTTP logs it once "satisfy" has had its say. */
        if (ctx->realm == REALM_STREAM)
            log_error(&ctx->log, LEVEL_ERROR, 0, "access forbidden by rule");
        return 403;
    }
    return STEP_NEXT;
}

static bool set_rule(struct conf *cf, void *field)
{
    struct access_rule rule = {.network.family = AF_UNSPEC, .allows = str_is(cf->node->name, "allow")};
    if (!str_is(cf->args[0], "all") && !networks_parse(cf, &rule.network, cf->args[0]))
        return conf_invalid(cf, cf->args[0]);
    *ARRAY_PUSH(cf->pool, (rule_array *)field) = rule;
    return true;
}

#define RULE_LEVELS (IN_HTTP_ANY | IN_LIMIT_EXCEPT | IN_STREAM_ANY)
#define RULE CONF_CUSTOM(struct access_conf, rules, set_rule, 1, 1, "address | CIDR | unix: | all", CONF_REPEAT)

static const struct directive directives[] = {
    {"allow", RULE_LEVELS, RULE, NULL, "Admit these clients. The first allow or deny that matches decides."},
    {"deny", RULE_LEVELS, RULE, NULL, "Refuse these clients. The first allow or deny that matches decides."},
    {0},
};

const struct module access_module = {
    .name = "access",
    .directives = directives,
    .conf_size = sizeof(struct access_conf),
    .steps = {[PHASE_ACCESS] = check_address},
};
