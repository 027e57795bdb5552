/* Reads the blocks that define a variable by a table. */
#include "core/lookup_block.h"

struct str conf_variable_name(struct conf *cf, struct str arg)
{
    struct str name = arg;
    if (str_skip(&name, "$") && name.len)
        return name;
    conf_error(cf, "invalid variable name \"%.*s\"", STR_ARG(arg));
    return STR_NULL;
}

bool lookup_block_read(struct conf *cf, const struct lookup_block *block, void *table)
{
    const struct conf_node *node = cf->node;
    struct str name = conf_variable_name(cf, cf->args[cf->count - 1]);
    unsigned flags = VAR_CHANGEABLE | VAR_CACHED;
    bool ok = true;

    for (const struct conf_node *line = node->children; line; line = line->next) {
        conf_point_at(cf, line);
        if (line->is_block)
            ok = conf_error(cf, "unexpected \"{\" in the \"%s\" block", node->name.ptr);
        else if (!line->count && str_is(line->name, "volatile"))
            flags &= ~(unsigned)VAR_CACHED;
        else if (!block->read_line(cf, line, table))
            ok = false;
    }
    conf_point_at(cf, node);
    return name.ptr && variable_declare(cf, name, flags, block->get, table) && ok;
}
