/* What the parts of the configuration loader share. Modules use core/conf.h instead. */
#pragma once

#include "core/conf.h"
#include "core/report.h"
#include "core/table.h"
#include "core/text.h"

struct bundle_item;

struct conf_file {
    struct str path;             /* absent for the text of -g */
    struct str content;          /* as stored */
    struct str text;             /* without a byte-order mark, and with LF line ends */
    unsigned order;              /* in which the files were first read */
    bool is_open;                /* being read, so including it would be a cycle */
    ARRAY(uint32_t) line_starts; /* filled for the first message; it lives in the loader's scratch pool */
};

typedef void local_destructor(void *local);

struct cycle_private {
    ARRAY(const struct conf_file *) files;
    ARRAY(local_destructor *) destructors; /* by local */
    unsigned value_count;                  /* of the variables that keep a value, in both realms */
};

/* A directory that is needed only if some server leaves its directive at the default. */
struct default_directory {
    unsigned slot;
    size_t offset;
    struct str path;
};

/* All of this ends with the load. */
struct conf_loader {
    struct pool *scratch;
    const struct conf_node *top; /* the main block's first directive */
    bool is_garbled;             /* the braces or quotes do not pair up, so the tree means nothing */
    size_t include_count, text_size;
    struct table files, directories, identities, regexes, message_texts;
    struct table literal_dollars; /* the address of each "$" that came from the environment */
    void **defaults;              /* by slot */
    unsigned slot;                /* of the row in hand */
    ARRAY(struct default_directory) default_directories;
    ARRAY(struct placed_message) messages;
    unsigned error_count;
};

/* conf_read.c: reads -g and the main file into loader->top. */
void conf_read_tree(struct conf *cf);

/* conf_apply.c: runs the modules' hooks and setters over the tree. */
void conf_apply_tree(struct conf *cf);

/* scope.c */
struct scope *scope_create_root(struct conf *cf);
/* Remembers the root's settings as the defaults. */
void scope_keep_defaults(struct conf *cf);
/* Gives an opened block its parent's settings. */
void scope_inherit(struct conf *cf, struct scope *scope);

enum scope_novelty { FIELD_IS_NEW, ROW_IS_NEW, ROW_IS_REPEATED };

/* Notes that the directive in hand is given in cf->scope, and says what like it was given before. */
enum scope_novelty scope_note_directive(struct conf *cf, unsigned slot);

/* conf_outside.c */
const struct bundle_item *conf_get_environment(struct conf *cf, struct str name);
struct str conf_get_hostname(struct conf *cf);
void conf_make_default_directories(struct conf *cf);

/* report.c */
void conf_error_at(struct conf *cf, const struct conf_file *file, unsigned line, const char *format, ...) PRINTF(4, 5);
/* Whether further errors would be dropped. */
bool conf_report_is_full(const struct conf *cf);
/* Appends the messages in the order of their files and lines. */
void conf_deliver_report(struct conf *cf, struct conf_report *report);

/* conf_hints.c: errors about the directive in hand. They return false. */
bool conf_refuse_unknown(struct conf *cf);
bool conf_refuse_misplaced(struct conf *cf);
/* `problem`, then the syntax that was expected or the ";" that seems to be missing. */
bool conf_refuse_usage(struct conf *cf, const char *problem);
/* The argument after the first that is a directive's name, or absent. */
struct str conf_swallowed_directive(const struct conf *cf);

/* variable.c */
void variables_begin(struct conf *cf);
void variables_finish(struct conf *cf);

/* conf_lexer.c: whether this "$" in an argument came from the environment, and so starts no variable. */
bool conf_dollar_is_literal(const struct conf *cf, const char *dollar);
