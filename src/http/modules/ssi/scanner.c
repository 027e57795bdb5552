/* Finds SSI commands in a stream of bytes, and splits them into parameters. */
#include "http/modules/ssi/scanner.h"

#define OPENING STR("<!--#")
/* Room for names and white space, beside the values. */
#define COMMAND_SLACK 1024

bool ssi_is_space(char c)
{
    return c == ' ' || c == '\t' || c == '\r' || c == '\n';
}

struct str ssi_trim(struct str text)
{
    while (text.len && ssi_is_space(text.ptr[0]))
        text = str_drop(text, 1);
    while (text.len && ssi_is_space(text.ptr[text.len - 1]))
        text.len--;
    return text;
}

static struct ssi_token scan_opening(struct ssi_scanner *scanner, struct str *input)
{
    if (input->ptr[0] == OPENING.ptr[scanner->opened]) {
        scanner->opened++;
        *input = str_drop(*input, 1);
        return (struct ssi_token){SSI_NOTHING};
    }
    struct ssi_token seen = {SSI_TEXT, str_take(OPENING, scanner->opened)};
    scanner->opened = 0;
    return seen;
}

/* Whether `rest` starts with an opening, or with as much of one as it has room for. */
static bool may_open(struct str rest)
{
    return str_starts(OPENING, str_take(rest, OPENING.len));
}

static struct ssi_token scan_text(struct ssi_scanner *scanner, struct str *input)
{
    struct str rest = *input;
    while (rest.len) {
        ssize_t bracket = str_find_char(rest, '<');
        rest = str_drop(rest, bracket < 0 ? rest.len : (size_t)bracket);
        if (may_open(rest))
            break;
        rest = str_drop(rest, 1);
    }
    struct ssi_token text = {SSI_TEXT, str_take(*input, input->len - rest.len)};
    *input = rest;
    return text.text.len ? text : scan_opening(scanner, input);
}

/* Returns whether `c` ends the command. "-->" inside a quoted value does not, until the command is too long. */
static bool track(struct ssi_scanner *scanner, char c)
{
    if (scanner->quote && !scanner->overflowed) {
        if (c == scanner->quote && !scanner->escaped)
            scanner->quote = 0;
        scanner->escaped = c == '\\' && !scanner->escaped;
        return false;
    }
    if (c == '>' && scanner->dashes >= 2)
        return true;
    if (scanner->after_equals && (c == '"' || c == '\''))
        scanner->quote = c;
    if (!ssi_is_space(c))
        scanner->after_equals = c == '=';
    scanner->dashes = c == '-' ? MIN(scanner->dashes + 1, 2) : 0;
    return false;
}

static void reset(struct ssi_scanner *scanner)
{
    *scanner = (struct ssi_scanner){scanner->command, scanner->longest_value};
    scanner->command.len = 0;
}

static struct ssi_token scan_command(struct ssi_scanner *scanner, struct str *input)
{
    size_t longest = COMMAND_SLACK + SSI_MOST_PARAMETERS * scanner->longest_value;
    while (input->len) {
        char c = input->ptr[0];
        *input = str_drop(*input, 1);
        if (track(scanner, c)) {
            struct str text = text_str(&scanner->command);
            struct ssi_token token = {scanner->overflowed ? SSI_BROKEN_COMMAND : SSI_COMMAND,
                                      str_take(text, text.len - STR("--").len)};
            reset(scanner);
            return token;
        }
        scanner->overflowed = scanner->command.len >= longest;
        if (!scanner->overflowed)
            text_char(&scanner->command, c);
    }
    return (struct ssi_token){SSI_NOTHING};
}

struct ssi_token ssi_scan(struct ssi_scanner *scanner, struct str *input)
{
    if (scanner->opened == OPENING.len)
        return scan_command(scanner, input);
    return scanner->opened ? scan_opening(scanner, input) : scan_text(scanner, input);
}

struct ssi_token ssi_scan_end(struct ssi_scanner *scanner)
{
    struct ssi_token token = {SSI_TEXT, str_take(OPENING, scanner->opened)};
    if (scanner->opened == OPENING.len)
        token = (struct ssi_token){SSI_BROKEN_COMMAND, text_str(&scanner->command)};
    reset(scanner);
    return token;
}

static struct str take_word(struct str *text)
{
    size_t len = 0;
    while (len < text->len && !ssi_is_space(text->ptr[len]) && text->ptr[len] != '=')
        len++;
    struct str word = str_take(*text, len);
    *text = ssi_trim(str_drop(*text, len));
    return word;
}

/* Absent unless `*text` starts with a whole quoted string. */
static struct str take_quoted(struct str *text)
{
    if (!text->len || (text->ptr[0] != '"' && text->ptr[0] != '\''))
        return STR_NULL;
    for (size_t i = 1; i < text->len; i += text->ptr[i] == '\\' ? 2 : 1) {
        if (text->ptr[i] == text->ptr[0]) {
            struct str value = str_of(text->ptr + 1, i - 1);
            *text = ssi_trim(str_drop(*text, i + 1));
            return value;
        }
    }
    return STR_NULL;
}

const char *ssi_parse(struct ssi_command *command, struct str text, size_t longest_value)
{
    text = ssi_trim(text);
    *command = (struct ssi_command){take_word(&text)};
    while (text.len) {
        struct str name = take_word(&text);
        if (!name.len || !str_skip(&text, "="))
            return "unexpected symbol";
        text = ssi_trim(text);
        struct str value = take_quoted(&text);
        if (!value.ptr)
            return "unquoted value";
        if (value.len > longest_value)
            return "too long value (see ssi_value_length)";
        if (command->count == SSI_MOST_PARAMETERS)
            return "too many parameters";
        command->parameters[command->count++] = (struct ssi_parameter){name, value};
    }
    return NULL;
}

struct str ssi_parameter(const struct ssi_command *command, const char *name)
{
    for (unsigned i = 0; i < command->count; i++) {
        if (str_is(command->parameters[i].name, name))
            return command->parameters[i].value;
    }
    return STR_NULL;
}
