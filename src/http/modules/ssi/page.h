/* The state of a page whose SSI commands are being carried out. Private to the module. */
#pragma once

#include "http/core.h"
#include "http/modules/ssi/scanner.h"
#include "http/sequence.h"

#define SSI_DEEPEST_IF 32
#define SSI_CAPTURES 10
#define SSI_TIME_FORMAT "%A, %d-%b-%Y %H:%M:%S %Z"
/* What the commands of a request and its subrequests may leave in its pool. */
#define SSI_STORE_LIMIT ((size_t)16 * 1024 * 1024)

struct http_ssi_conf {
    bool enabled, silent_errors, keeps_last_modified;
    size_t value_length;
    struct http_types types;
};

MODULE_CONF(http_ssi, struct http_ssi_conf)

/* What a main request shares with all that it includes. */
struct ssi_store {
    struct table variables, blocks; /* of struct str */
    size_t size;
};

struct ssi_branch {
    bool is_live;    /* this arm is being sent */
    bool is_decided; /* no later arm will be */
    bool had_else;
};

struct ssi_page {
    struct context *ctx; /* whose variables it sees */
    const struct http_ssi_conf *conf;
    struct ssi_store *store;
    struct ssi_scanner scanner;
    struct sequence sequence;
    struct pool *scratch; /* lasts for one command */
    struct str error_message, time_format;
    struct str captures[SSI_CAPTURES];
    struct ssi_branch branches[SSI_DEEPEST_IF];
    unsigned depth;        /* of "if"; beyond SSI_DEEPEST_IF nothing is sent */
    unsigned stub_depth;   /* how many stubs this page lies inside */
    struct str block_name; /* of the block being recorded, or absent */
    struct text block;
    struct ssi_include *awaited;
};

/* page.c */

/* Prepares a zeroed page whose subrequests are made by `r`. */
void ssi_page_init(struct ssi_page *page, struct http_request *r, struct context *ctx);
/* As a stage's `run`. POURING_DONE: nothing is held back, though `in` may have more. */
enum pouring ssi_page_run(struct ssi_page *page, struct chain *in, bool last, struct chain *out);
/* Logs, adds the error message to the page, and returns false. */
bool ssi_error(struct ssi_page *page, const char *format, ...) PRINTF(2, 3);
bool ssi_is_live(const struct ssi_page *page);

/* commands.c */

void ssi_execute(struct ssi_page *page, struct str text);

/* include.c */

bool ssi_include(struct ssi_page *page, const struct ssi_command *command);
/* Whether the page must still wait for page->awaited. */
bool ssi_must_wait(struct ssi_page *page);

/* values.c. What returns false or an absent string has called ssi_error(). */

struct ssi_store *ssi_store_of(struct context *ctx);
/* Counts `len` bytes against SSI_STORE_LIMIT. */
bool ssi_reserve(struct ssi_page *page, size_t len);
/* A copy that lasts as long as the request. */
struct str ssi_keep(struct ssi_page *page, struct str text);
bool ssi_assign(struct ssi_page *page, struct str name, struct str value);
/* `*value` is absent if there is no such variable, and may last only for this command. */
bool ssi_lookup(struct ssi_page *page, struct str name, struct str *value);
/* `format` ends in NUL. */
struct str ssi_date(struct pool *pool, struct str format, bool in_gmt);
/* Puts variables into a value, and takes its backslashes out. */
struct str ssi_expand(struct ssi_page *page, struct str text);
/* A faulty expression is false. */
bool ssi_test(struct ssi_page *page, struct str expression);
