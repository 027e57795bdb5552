/* Loading a configuration: directive rows, and what their setters may call.
 *
 * The files are read into a tree first. Then each block's directives are applied in order, and only then the
 * blocks inside it. So a setter sees everything that enclosing blocks say, wherever they say it. An error is
 * recorded and loading goes on, so a hook must bear settings that a failed directive left zeroed. */
#pragma once

#include "core/addr.h"
#include "core/array.h"
#include "core/cycle.h"
#include "core/scope.h"

struct conf_file;

/* A directive as written. It lasts as long as the cycle, and its strings end in NUL. */
struct conf_node {
    struct str name;
    const struct str *args;
    unsigned count;
    unsigned line;
    const struct conf_file *file;
    bool is_block;
    const struct conf_node *children, *next; /* with includes expanded */
};

const char *conf_node_path(const struct conf_node *node);

/* The state of a load. */
struct conf {
    struct cycle *cycle;
    struct pool *pool; /* the cycle's */
    struct scope *scope;
    enum level level;
    const struct conf_node *node; /* the directive in hand, which errors point at; in finish_scope, the block */
    const struct str *args;       /* node->args */
    unsigned count;
    const struct directive *directive;
    unsigned variant;  /* which of the module's prefixes */
    void *module_conf; /* in a setter: the module's whole settings in this scope, writable */
    bool is_default;   /* the setter is reading the row's default into the root scope */
    struct conf_loader *loader;
};

enum directive_flags {
    CONF_REPEAT = 1 << 0, /* may be repeated; the first in a scope starts from a zeroed field, not the inherited one */
    CONF_LOCAL = 1 << 1,  /* zeroed in the blocks inside, except in "if" and "limit_except" */
    CONF_BLOCK = 1 << 2,  /* takes a block */
};

#define CONF_MANY 0xffff

/* Sets `field` from cf->args. Returns false after conf_error(). */
typedef bool conf_setter(struct conf *cf, void *field);

struct conf_name {
    const char *name;
    unsigned value;
};

/* How a row reads its arguments. The macros below fill it. */
struct conf_value {
    conf_setter *set;
    size_t offset, size;
    unsigned min_args, max_args;
    const char *syntax;
    unsigned flags;
    int64_t min, max;
    const struct conf_name *names; /* ends with {0} */
};

struct directive {
    const char *name; /* without the prefix, in a module that has prefixes */
    unsigned levels;
    struct conf_value value;
    const char *fallback; /* the default arguments, read by the setter; NULL leaves the field zeroed */
    const char *help;     /* one or two sentences */
    unsigned variants;    /* a bit for each prefix that offers the row; 0 for all */
};

conf_setter conf_set_flag, conf_set_number, conf_set_size, conf_set_msec, conf_set_seconds, conf_set_str, conf_set_strs,
    conf_set_path, conf_set_enum, conf_set_bits, conf_set_template, conf_set_templates, conf_set_buffers,
    conf_set_directory;

struct template;
typedef ARRAY(const struct template *) template_array;

struct conf_buffers {
    int64_t count;
    size_t size;
};

/* The offset and size of a field, which must have the type that its setter writes. */
#define CONF_FIELD(type, field, field_type)                                                                            \
    _Generic(((type *)0)->field, field_type : offsetof(type, field)), sizeof(field_type)

/* clang-format off */
#define CONF_FLAG(type, field) {conf_set_flag, CONF_FIELD(type, field, bool), 1, 1, "on | off"}
#define CONF_NUMBER(type, field) CONF_RANGE(type, field, 0, INT64_MAX)
#define CONF_RANGE(type, field, low, high) {conf_set_number, CONF_FIELD(type, field, int64_t), 1, 1, "number", 0, low, high}
#define CONF_SIZE(type, field) {conf_set_size, CONF_FIELD(type, field, size_t), 1, 1, "size"}
#define CONF_MSEC(type, field) {conf_set_msec, CONF_FIELD(type, field, uint64_t), 1, 1, "time"}
#define CONF_SECONDS(type, field) {conf_set_seconds, CONF_FIELD(type, field, time_t), 1, 1, "time"}
#define CONF_STR(type, field) {conf_set_str, CONF_FIELD(type, field, struct str), 1, 1, "string"}
#define CONF_STRS(type, field, most) {conf_set_strs, CONF_FIELD(type, field, str_array), 1, most, "string ...", CONF_REPEAT}
/* A file name, made absolute from the directory of the main configuration file. */
#define CONF_PATH(type, field) {conf_set_path, CONF_FIELD(type, field, struct str), 1, 1, "file"}
/* A directory for temporary files, made absolute from the prefix; nginx's level arguments may follow. */
#define CONF_DIRECTORY(type, field) {conf_set_directory, CONF_FIELD(type, field, struct str), 1, 4, "path [level ...]"}
#define CONF_ENUM(type, field, list) {conf_set_enum, CONF_FIELD(type, field, unsigned), 1, 1, .names = (list)}
#define CONF_BITS(type, field, list) {conf_set_bits, CONF_FIELD(type, field, unsigned), 1, CONF_MANY, NULL, CONF_REPEAT, .names = (list)}
#define CONF_TEMPLATE(type, field) {conf_set_template, CONF_FIELD(type, field, const struct template *), 1, 1, "value"}
#define CONF_TEMPLATES(type, field) {conf_set_templates, CONF_FIELD(type, field, template_array), 1, CONF_MANY, "value ...", CONF_REPEAT}
#define CONF_BUFFERS(type, field) {conf_set_buffers, CONF_FIELD(type, field, struct conf_buffers), 2, 2, "number size"}
/* A setter of the module's own. Rows that name one field, as allow and deny do, count as one for CONF_REPEAT. */
#define CONF_CUSTOM(type, field, setter, least, most, syntax, flags) \
    {setter, offsetof(type, field), sizeof(__typeof__(((type *)0)->field)), least, most, syntax, flags}
/* A setter with no field of its own, such as one that declares something; `field` is NULL. */
#define CONF_ACTION(setter, least, most, syntax, flags) {setter, 0, 0, least, most, syntax, flags}
/* clang-format on */

/* Records an error at cf->node, and returns false. */
bool conf_error(struct conf *cf, const char *format, ...) PRINTF(2, 3);
void conf_warn(struct conf *cf, const char *format, ...) PRINTF(2, 3);
/* `invalid parameter "ARG"`, with the directive's syntax. */
bool conf_invalid(struct conf *cf, struct str arg);
/* Makes `node` the directive in hand: for the lines of a raw block, and for errors found later. */
void conf_point_at(struct conf *cf, const struct conf_node *node);
bool conf_has_failed(const struct conf *cf);

/* For a CONF_BLOCK setter: returns the scope of the block in hand, whose directives are applied later. Its
 * `confs` are not there until then, so keep what the block's own arguments say in finish_scope, from scope->node.
 * A setter that does not call this reads cf->node->children itself, as map does. */
struct scope *conf_open_block(struct conf *cf, enum level level);
/* Applies the block in hand at once, to the present scope, as events and a server's "if" do. */
void conf_inline_block(struct conf *cf, enum level level);

/* The writable settings of any module in a scope whose inner blocks have not been applied yet. */
void *conf_edit(struct conf *cf, struct scope *scope, unsigned slot);
/* Whether the scope has its own copy of those settings. If not, what its parent derived from them still holds. */
bool conf_owns(const struct scope *scope, unsigned slot);
/* The first directive with this name in the scope itself, or NULL. */
const struct conf_node *conf_given(const struct scope *scope, const char *name);
/* The same, looking outwards through the enclosing scopes as well. */
const struct conf_node *conf_inherited(const struct scope *scope, const char *name);
/* Counts a module as in use although none of its directives appears. */
void conf_use_module(struct conf *cf, unsigned slot);

/* These return -1 when the text is malformed, and report nothing; they also serve at run time. */
int64_t conf_parse_size(struct str text);
int64_t conf_parse_msec(struct str text);
int64_t conf_parse_seconds(struct str text);
const struct conf_name *conf_find_name(const struct conf_name *names, struct str text);

/* For a setter: reads a size within these bounds. Returns false after conf_error(). */
bool conf_read_size(struct conf *cf, struct str text, int64_t least, int64_t most, size_t *size);

/* Absolute, NUL-terminated paths: from the prefix, and from the directory of the main configuration file. */
struct str conf_prefix_path(const struct conf *cf, struct str path);
struct str conf_file_path(const struct conf *cf, struct str path);

/* A load touches the outside world only through these, which the master records and the worker replays.
 * On failure they report with conf_error(). */
typedef ARRAY(struct addr) addr_array;

/* The content is NUL-terminated and lasts as long as the cycle; STR_NULL on failure. */
struct str conf_read_file(struct conf *cf, struct str path);
/* The same, but a missing file is STR_NULL and no error. */
struct str conf_read_optional_file(struct conf *cf, struct str path);
str_array conf_glob(struct conf *cf, struct str pattern);
/* Asks for a directory that the worker's user owns: adds it to cycle->directories, unless options->inspecting. */
void conf_make_directory(struct conf *cf, struct str path);
/* Every address of a literal or a name, with this port. It reports nothing; the result is empty on failure. */
addr_array conf_resolve(struct conf *cf, struct str host, uint16_t port);
