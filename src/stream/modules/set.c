/* The set directive: gives variables their values before a session's checks. */
#include "core/lookup_block.h"
#include "core/template.h"
#include "stream/session.h"

struct assignment {
    const struct variable *variable;
    const struct template *value;
};

typedef ARRAY(struct assignment) assignment_array;

struct stream_set_conf {
    assignment_array assignments;
};

MODULE_CONF(stream_set, struct stream_set_conf)

static int assign(struct stream_session *s)
{
    ARRAY_FOR(assignment, &stream_set_conf(s->ctx.scope)->assignments)
        variable_set(&s->ctx, assignment->variable, template_eval(assignment->value, &s->ctx));
    return STEP_NEXT;
}

static struct str get_unset(struct context *ctx, const struct variable *variable)
{
    return STR("");
}

static bool add_assignment(struct conf *cf, void *field)
{
    struct str name = conf_variable_name(cf, cf->args[0]);

    if (!name.ptr)
        return false;
    struct assignment *assignment = ARRAY_PUSH(cf->pool, (assignment_array *)field);

    assignment->variable = variable_declare(cf, name, VAR_CHANGEABLE | VAR_WEAK, get_unset, NULL);
    assignment->value = template_compile(cf, cf->args[1]);
    return assignment->variable && assignment->value;
}

static const struct directive directives[] = {
    {"set", IN_STREAM_SERVER,
     CONF_CUSTOM(struct stream_set_conf, assignments, add_assignment, 2, 2, "$variable value", CONF_REPEAT), NULL,
     "Give a variable a value for the session."},
    {0},
};

const struct module stream_set_module = {
    .name = "stream_set",
    .directives = directives,
    .conf_size = sizeof(struct stream_set_conf),
    .stream = &(const struct stream_hooks){.phases = {[PHASE_PREACCESS] = assign}},
};
