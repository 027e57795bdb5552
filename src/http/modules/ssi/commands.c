/* The table of SSI commands, and all of them but include. */
#include "http/modules/ssi/page.h"

struct command_kind {
    const char *name;
    bool (*run)(struct ssi_page *page, const struct ssi_command *command);
    const char *parameters[5];
    unsigned required;   /* how many of the first parameters must be there */
    bool is_conditional; /* it counts even in an arm that is not sent */
};

/* A URL keeps its "?", and cannot close an attribute in either kind of quote. */
static void add_url(struct text *out, struct str url)
{
    for (size_t i = 0; i < url.len; i++) {
        if (url.ptr[i] == '\'')
            text_add(out, STR("%27"));
        else
            text_escaped(out, str_of(&url.ptr[i], 1), url.ptr[i] == '?' ? ESCAPE_NONE : ESCAPE_URI);
    }
}

static bool run_echo(struct ssi_page *page, const struct ssi_command *command)
{
    struct str value;
    if (!ssi_lookup(page, ssi_parameter(command, "var"), &value))
        return false;
    if (!value.ptr)
        value = ssi_parameter(command, "default");
    if (!value.ptr)
        value = STR("(none)");

    struct str encoding = ssi_parameter(command, "encoding");
    struct text out = TEXT_IN(page->scratch);
    if (!encoding.ptr || str_is(encoding, "entity"))
        text_escaped(&out, value, ESCAPE_HTML);
    else if (str_is(encoding, "url"))
        add_url(&out, value);
    else if (str_is(encoding, "none"))
        text_add(&out, value);
    else
        return ssi_error(page, "unknown encoding \"%.*s\" in the \"echo\" command", STR_ARG(encoding));
    sequence_add_text(&page->sequence, text_str(&out));
    return true;
}

static bool run_set(struct ssi_page *page, const struct ssi_command *command)
{
    struct str value = ssi_expand(page, ssi_parameter(command, "value"));
    return value.ptr && ssi_assign(page, ssi_parameter(command, "var"), value);
}

static bool change_setting(struct ssi_page *page, struct str *setting, struct str value)
{
    if (!value.ptr || str_eq(*setting, value))
        return true;
    value = ssi_keep(page, value);
    if (value.ptr)
        *setting = value;
    return value.ptr != NULL;
}

static bool run_config(struct ssi_page *page, const struct ssi_command *command)
{
    struct str message = ssi_parameter(command, "errmsg"), format = ssi_parameter(command, "timefmt");
    return change_setting(page, &page->error_message, message) && change_setting(page, &page->time_format, format);
}

static void try_arm(struct ssi_page *page, struct ssi_branch *branch, struct str expression)
{
    branch->is_live = !branch->is_decided && (!expression.ptr || ssi_test(page, expression));
    branch->is_decided |= branch->is_live;
}

static bool run_if(struct ssi_page *page, const struct ssi_command *command)
{
    struct ssi_branch branch = {.is_decided = !ssi_is_live(page)};
    if (page->depth++ >= SSI_DEEPEST_IF)
        return branch.is_decided || ssi_error(page, "\"if\" is nested more than %d deep", SSI_DEEPEST_IF);
    try_arm(page, &branch, ssi_parameter(command, "expr"));
    page->branches[page->depth - 1] = branch;
    return true;
}

static bool run_misplaced(struct ssi_page *page, const struct ssi_command *command)
{
    return ssi_error(page, "invalid context of SSI command: \"%.*s\"", STR_ARG(command->name));
}

/* elif, or else, which has no expression. */
static bool run_next_arm(struct ssi_page *page, const struct ssi_command *command)
{
    if (page->depth > SSI_DEEPEST_IF)
        return true;
    if (!page->depth || page->branches[page->depth - 1].had_else)
        return run_misplaced(page, command);
    struct ssi_branch *branch = &page->branches[page->depth - 1];
    struct str expression = ssi_parameter(command, "expr");
    branch->had_else = !expression.ptr;
    try_arm(page, branch, expression);
    return true;
}

static bool run_endif(struct ssi_page *page, const struct ssi_command *command)
{
    if (!page->depth)
        return run_misplaced(page, command);
    page->depth--;
    return true;
}

static bool run_block(struct ssi_page *page, const struct ssi_command *command)
{
    page->block_name = ssi_keep(page, ssi_parameter(command, "name"));
    page->block = TEXT_IN(page->ctx->main->pool);
    return page->block_name.ptr != NULL;
}

static const struct command_kind kinds[] = {
    {"include", ssi_include, {"virtual", "file", "wait", "set", "stub"}},
    {"echo", run_echo, {"var", "default", "encoding"}, 1},
    {"set", run_set, {"var", "value"}, 2},
    {"config", run_config, {"errmsg", "timefmt"}},
    {"if", run_if, {"expr"}, 1, true},
    {"elif", run_next_arm, {"expr"}, 1, true},
    {"else", run_next_arm, .is_conditional = true},
    {"endif", run_endif, .is_conditional = true},
    {"block", run_block, {"name"}, 1},
    {"endblock", run_misplaced},
};

static const struct command_kind *find_kind(struct str name)
{
    for (const struct command_kind *kind = kinds; kind < kinds + COUNT_OF(kinds); kind++) {
        if (str_is(name, kind->name))
            return kind;
    }
    return NULL;
}

static bool check_parameters(struct ssi_page *page, const struct command_kind *kind, const struct ssi_command *command)
{
    unsigned seen = 0;
    for (const struct ssi_parameter *given = command->parameters; given < command->parameters + command->count;
         given++) {
        unsigned i = 0;
        while (i < COUNT_OF(kind->parameters) && !str_is(given->name, kind->parameters[i]))
            i++;
        if (i == COUNT_OF(kind->parameters) || seen & 1U << i)
            return ssi_error(page, "%s parameter \"%.*s\" in \"%s\" SSI command",
                             seen & 1U << i ? "duplicate" : "invalid", STR_ARG(given->name), kind->name);
        seen |= 1U << i;
    }
    for (unsigned i = 0; i < kind->required; i++) {
        if (!(seen & 1U << i))
            return ssi_error(page, "mandatory \"%s\" parameter is absent in \"%s\" SSI command", kind->parameters[i],
                             kind->name);
    }
    return true;
}

void ssi_execute(struct ssi_page *page, struct str text)
{
    struct ssi_command command;
    const char *problem = ssi_parse(&command, text, page->scanner.longest_value);
    const struct command_kind *kind = find_kind(command.name);
    if (!ssi_is_live(page) && !(kind && kind->is_conditional))
        return;

    if (!kind)
        ssi_error(page, "invalid SSI command: \"%.*s\"", STR_ARG(command.name));
    else if (problem)
        ssi_error(page, "%s in \"%s\" SSI command", problem, kind->name);
    else if (check_parameters(page, kind, &command))
        kind->run(page, &command);
}
