/* Splits configuration text into statements: words up to a ";", "{" or "}". */
#pragma once

#include "core/conf_loader.h"

enum statement_end { END_SEMICOLON, END_OPEN, END_CLOSE, END_OF_TEXT, END_GARBLED };

struct lexer {
    struct conf *cf;
    const struct conf_file *file;
    const char *at, *end;
    unsigned line;

    /* The last statement. */
    unsigned first_line;
    bool is_faulty;          /* an error was reported about one of its words */
    struct text bytes;       /* its decoded words, each followed by a NUL */
    ARRAY(size_t) word_ends; /* the offset of each such NUL */
    ARRAY(size_t) literal_dollars;
};

/* Sets file->text from file->content. Returns false after reporting an encoding that cannot be read. */
bool lexer_decode_file(struct conf *cf, struct conf_file *file);

/* `file` is where errors point, and may be NULL. */
void lexer_start(struct lexer *lexer, struct conf *cf, const struct conf_file *file, struct str text);
/* Reads a statement. END_GARBLED comes after an error from which reading cannot go on. */
enum statement_end lexer_next(struct lexer *lexer);
/* The last statement, which has at least one word, as a node in the cycle's pool. */
struct conf_node *lexer_node(const struct lexer *lexer);
