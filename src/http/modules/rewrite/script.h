/* The rewrite module's directives, compiled. Private to the module. */
#pragma once

#include "core/regex.h"
#include "core/template.h"
#include "http/request.h"

enum test_kind { TEST_TRUE, TEST_EQUAL, TEST_MATCH, TEST_FILE };

struct condition {
    enum test_kind kind;
    bool negated;
    char file_test; /* f, d, e or x */
    const struct variable *variable;
    const struct template *operand;
    const struct regex *regex;
};

struct branch {
    struct condition condition;
    const struct scope *scope; /* in a location, the block's; in a server, the body follows in the same script */
    size_t body_length;        /* in a server */
};

enum rewrite_flag { REWRITE_CONTINUE, REWRITE_LAST, REWRITE_BREAK };

struct rewrite_rule {
    const struct regex *regex;
    const struct template *path, *query; /* `query` is NULL if the replacement has no "?" */
    bool keeps_args;
    unsigned redirect; /* a status, or 0 */
    enum rewrite_flag flag;
};

struct reply {
    unsigned status;
    const struct template *text; /* or NULL */
};

struct assignment {
    const struct variable *variable;
    const struct template *value;
};

enum statement_kind { STATEMENT_IF, STATEMENT_REWRITE, STATEMENT_RETURN, STATEMENT_SET, STATEMENT_BREAK };

struct statement {
    enum statement_kind kind;
    const struct conf_node *node;
    union {
        struct branch branch;
        struct rewrite_rule rule;
        struct reply reply;
        struct assignment assignment;
    };
};

struct script {
    ARRAY(struct statement) statements;
    const struct scope *owner; /* "if" and "limit_except" blocks see their location's script, and must not run it */
};

struct http_rewrite_conf {
    struct script script;
    bool logs, warns_uninitialized;
};

MODULE_CONF(http_rewrite, struct http_rewrite_conf)

/* The handlers of the two rewrite phases. */
int rewrite_run_server(struct http_request *r);
int rewrite_run_location(struct http_request *r);
