/* Reads the configuration's files into one tree, expanding "include". */
#include "core/conf_lexer.h"

#define MAX_BLOCK_DEPTH 100
#define MAX_INCLUDE_DEPTH 64
#define MAX_INCLUDES 1000000
#define MAX_TEXT_MEGABYTES 512

/* Where the next node of a block is linked. */
typedef const struct conf_node **node_link;

struct reader {
    struct conf *cf;
    struct lexer lexer; /* one for all files, so that its buffers are reused */
    unsigned block_depth, include_depth;
    bool has_stopped;
};

static node_link read_block(struct reader *reader, node_link link, const struct conf_node *block);

const char *conf_node_path(const struct conf_node *node)
{
    if (!node || !node->file)
        return "the defaults";
    return node->file->path.ptr ? node->file->path.ptr : "command line";
}

static void stop(struct reader *reader)
{
    reader->has_stopped = reader->cf->loader->is_garbled = true;
}

static node_link read_text(struct reader *reader, node_link link, struct conf_file *file)
{
    struct lexer outer = reader->lexer;
    lexer_start(&reader->lexer, reader->cf, file, file->text);
    file->is_open = true;
    reader->include_depth++;
    link = read_block(reader, link, NULL);
    reader->include_depth--;
    file->is_open = false;
    reader->lexer.file = outer.file;
    reader->lexer.at = outer.at;
    reader->lexer.end = outer.end;
    reader->lexer.line = outer.line;
    return link;
}

static struct conf_file *open_file(struct conf *cf, struct str path)
{
    struct conf_file *file = table_get(&cf->loader->files, path);
    if (file)
        return file->text.ptr ? file : NULL;
    struct str content = conf_read_file(cf, path);
    if (!content.ptr)
        return NULL;
    file = POOL_NEW(cf->pool, struct conf_file);
    file->path = pool_str(cf->pool, path);
    file->content = content;
    file->order = (unsigned)cf->loader->files.count + 1;
    table_put(&cf->loader->files, file->path, file);
    *ARRAY_PUSH(cf->pool, &cf->cycle->private->files) = file;
    return lexer_decode_file(cf, file) ? file : NULL;
}

static bool within_limits(struct reader *reader, const struct conf_file *file)
{
    struct conf *cf = reader->cf;
    cf->loader->text_size += file->text.len;
    if (reader->include_depth > MAX_INCLUDE_DEPTH)
        return conf_error(cf, "includes are nested more than %d deep", MAX_INCLUDE_DEPTH);
    if (cf->loader->include_count++ > MAX_INCLUDES) /* the main file comes first */
        return conf_error(cf, "files are included more than %d times", MAX_INCLUDES);
    if (cf->loader->text_size >> 20 >= MAX_TEXT_MEGABYTES)
        return conf_error(cf, "the configuration, with its includes expanded, exceeds %dm", MAX_TEXT_MEGABYTES);
    return true;
}

/* Errors about the file as a whole point at cf->node. */
static node_link read_file(struct reader *reader, node_link link, struct str path)
{
    struct conf_file *file = open_file(reader->cf, path);
    if (!file)
        return link;
    if (file->is_open)
        conf_error(reader->cf, "include cycle: \"%s\" is already being read", file->path.ptr);
    else if (within_limits(reader, file))
        return read_text(reader, link, file);
    stop(reader);
    return link;
}

/* The configuration's own directory may have a wildcard character in its name. */
static struct str absolute_pattern(struct conf *cf, struct str pattern)
{
    struct str directory = pattern.ptr[0] == '/' ? STR("") : conf_file_path(cf, STR(""));
    struct text text = TEXT_IN(cf->loader->scratch);
    for (size_t i = 0; i < directory.len; i++) {
        if (strchr("*?[\\", directory.ptr[i]))
            text_char(&text, '\\');
        text_char(&text, directory.ptr[i]);
    }
    text_add(&text, pattern);
    return text_str(&text);
}

static node_link read_include(struct reader *reader, node_link link, const struct conf_node *node)
{
    struct conf *cf = reader->cf;
    conf_point_at(cf, node);
    if (node->count != 1) {
        conf_error(cf, "invalid number of arguments in \"include\" directive (expected: include file | mask;)");
        return link;
    }
    if (!strpbrk(node->args[0].ptr, "*?["))
        return read_file(reader, link, conf_file_path(cf, node->args[0]));
    str_array paths = conf_glob(cf, absolute_pattern(cf, node->args[0]));
    for (size_t i = 0; i < paths.count && !reader->has_stopped; i++) {
        conf_point_at(cf, node);
        link = read_file(reader, link, paths.items[i]);
    }
    return link;
}

static void read_children(struct reader *reader, struct conf_node *node)
{
    node->is_block = true;
    if (++reader->block_depth > MAX_BLOCK_DEPTH) {
        conf_error_at(reader->cf, node->file, node->line, "blocks are nested more than %d deep", MAX_BLOCK_DEPTH);
        stop(reader);
    } else if (!node->file->path.ptr) {
        conf_error_at(reader->cf, node->file, node->line, "block directives are not supported in -g option");
        stop(reader);
    } else {
        read_block(reader, &node->children, node);
    }
    reader->block_depth--;
}

/* Takes a statement that ended in ";" or "{". A faulty one stays out of the tree. */
static node_link read_directive(struct reader *reader, node_link link, bool is_block)
{
    const struct lexer *lexer = &reader->lexer;
    if (!lexer->word_ends.count) {
        conf_error_at(reader->cf, lexer->file, lexer->line, "unexpected \"%c\"", is_block ? '{' : ';');
        struct conf_node nameless = {.name = STR(""), .file = lexer->file, .line = lexer->line};
        if (is_block)
            read_children(reader, &nameless);
        return link;
    }
    bool is_faulty = lexer->is_faulty;
    struct conf_node *node = lexer_node(lexer);
    if (is_block)
        read_children(reader, node);
    if (is_faulty)
        return link;
    if (!is_block && str_eq(node->name, STR("include")))
        return read_include(reader, link, node);
    *link = node;
    return &node->next;
}

static void check_close(struct reader *reader, const struct conf_node *block)
{
    const struct lexer *lexer = &reader->lexer;
    if (lexer->word_ends.count && !lexer->is_faulty)
        conf_error_at(reader->cf, lexer->file, lexer->first_line, "unexpected \"}\", expecting \";\" to end \"%s\"",
                      lexer->bytes.ptr);
    else if (!block)
        conf_error_at(reader->cf, lexer->file, lexer->line, "unexpected \"}\" (no block is open)");
    if (!block)
        reader->cf->loader->is_garbled = true;
}

static void check_end_of_text(struct reader *reader, const struct conf_node *block)
{
    const struct lexer *lexer = &reader->lexer;
    struct conf *cf = reader->cf;
    if (lexer->word_ends.count && !lexer->file->path.ptr)
        conf_error_at(cf, lexer->file, lexer->first_line, "unexpected end of parameter, expecting \";\"");
    else if (lexer->word_ends.count)
        conf_error_at(cf, lexer->file, lexer->first_line, "unexpected end of file, expecting \";\" or \"}\"");
    else if (block)
        conf_error_at(cf, block->file, block->line, "unexpected end of file, expecting \"}\" to close \"%s\"",
                      block->name.ptr);
    if (block)
        stop(reader);
}

/* Reads up to the "}" of `block`, or to the end of the file if that is NULL. */
static node_link read_block(struct reader *reader, node_link link, const struct conf_node *block)
{
    while (!reader->has_stopped) {
        enum statement_end end = lexer_next(&reader->lexer);
        if (end == END_GARBLED || conf_report_is_full(reader->cf)) {
            stop(reader);
        } else if (end == END_OF_TEXT) {
            check_end_of_text(reader, block);
            break;
        } else if (end == END_CLOSE) {
            check_close(reader, block);
            if (block)
                break;
        } else {
            link = read_directive(reader, link, end == END_OPEN);
        }
    }
    return link;
}

void conf_read_tree(struct conf *cf)
{
    const struct cycle_options *options = cf->cycle->options;
    struct reader reader = {.cf = cf};
    node_link link = &cf->loader->top;
    if (options->globals) {
        struct conf_file *globals = POOL_NEW(cf->pool, struct conf_file);
        globals->text = str_c(options->globals);
        link = read_text(&reader, link, globals);
    }
    conf_point_at(cf, NULL);
    if (open_file(cf, str_c(options->conf_path)))
        read_file(&reader, link, str_c(options->conf_path));
    else
        stop(&reader);
}
