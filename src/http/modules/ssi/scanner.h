/* Splits a page into text and SSI commands, wherever its pieces happen to end. No I/O. */
#pragma once

#include "core/text.h"

#define SSI_MOST_PARAMETERS 8

struct ssi_scanner {
    struct text command; /* give it a pool */
    size_t longest_value;
    unsigned opened; /* how much of "<!--#" has been seen */
    unsigned dashes;
    char quote;
    bool escaped, after_equals, overflowed;
};

enum ssi_token_kind { SSI_NOTHING, SSI_TEXT, SSI_COMMAND, SSI_BROKEN_COMMAND };

/* A command's `text` is what lies between "<!--#" and "-->". It lasts until the next call. */
struct ssi_token {
    enum ssi_token_kind kind;
    struct str text;
};

/* Takes at least one byte of `*input`, or yields a token. */
struct ssi_token ssi_scan(struct ssi_scanner *scanner, struct str *input);
/* What the end of the page leaves over. */
struct ssi_token ssi_scan_end(struct ssi_scanner *scanner);

/* Values point into the command's text, and keep their backslashes. */
struct ssi_command {
    struct str name;
    struct ssi_parameter {
        struct str name, value;
    } parameters[SSI_MOST_PARAMETERS];
    unsigned count;
};

/* Returns NULL, or what is wrong. `name` is set either way. */
const char *ssi_parse(struct ssi_command *command, struct str text, size_t longest_value);
/* Absent if the command has no such parameter. */
struct str ssi_parameter(const struct ssi_command *command, const char *name);

bool ssi_is_space(char c);
struct str ssi_trim(struct str text);
