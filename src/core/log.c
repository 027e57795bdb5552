/* Formats error log messages, as text or as JSON, and hands them to their scope's destinations. */
#include "core/log.h"

#include "core/date.h"
#include "core/error_log.h"
#include "core/escape.h"
#include "core/log_control.h"
#include "core/syslog.h"
#include "os/clock.h"
#include "os/file.h"

#include <errno.h>
#include <pthread.h>
#include <unistd.h>

enum { MAX_LINE = 2048, MAX_JSON_VALUE = 1024, MAX_JSON = 8192, ERROR_TEXT_SIZE = 128 };

struct log_details {
    struct text *out;
    bool json;
    bool truncated;
};

struct record {
    const struct log *log;
    enum log_level level;
    int error;
    struct str message;
};

/* Threads that are not loops hold the lock for as long as they use the main cycle. */
static pthread_rwlock_t main_lock = PTHREAD_RWLOCK_INITIALIZER;
static const struct cycle *main_cycle;
static int startup_fd = STDERR_FILENO;
static bool captures_stderr;

static const struct log no_context;

static void point_stderr_at(const struct cycle *cycle)
{
    ARRAY_FOR(target, &error_log_conf(cycle->root)->targets) {
        if (logfile_disk_fd(target->file) >= 0) {
            dup2(logfile_disk_fd(target->file), STDERR_FILENO);
            return;
        }
    }
}

void log_follow_with_stderr(void)
{
    pthread_rwlock_rdlock(&main_lock);
    if (captures_stderr && main_cycle && !logfiles_use_stderr(main_cycle))
        point_stderr_at(main_cycle);
    pthread_rwlock_unlock(&main_lock);
}

void log_capture_stderr(void)
{
    captures_stderr = true;
    log_follow_with_stderr();
}

void log_set_main(const struct cycle *cycle)
{
    pthread_rwlock_wrlock(&main_lock);
    main_cycle = cycle;
    pthread_rwlock_unlock(&main_lock);
    log_follow_with_stderr();
}

void log_set_startup(int fd)
{
    startup_fd = fd;
}

static void add_member(struct log_details *details, const char *name, struct str value)
{
    char buffer[MAX_JSON];
    struct text member = TEXT_ON(buffer, NULL);
    text_printf(&member, ",\"%s\":\"", name);
    text_escaped(&member, str_take(value, MAX_JSON_VALUE), ESCAPE_JSON);
    text_char(&member, '"');
    /* The record's closing members must still fit. */
    bool fits = details->out->len + member.len + ERROR_TEXT_SIZE < details->out->capacity;
    if (fits)
        text_add(details->out, text_str(&member));
    details->truncated |= !fits || value.len > MAX_JSON_VALUE;
}

void log_detail(struct log_details *details, const char *name, struct str value, enum log_detail_style style)
{
    if (!value.ptr)
        return;
    if (details->json) {
        add_member(details, name, value);
    } else if (style != DETAIL_JSON_ONLY) {
        struct str quote = style == DETAIL_QUOTED ? STR("\"") : STR("");
        text_printf(details->out, ", %s: %s", name, quote.ptr);
        text_escaped(details->out, value, ESCAPE_LINE);
        text_add(details->out, quote);
    }
}

static const char *level_name(enum log_level level)
{
    return log_level_names[level - LEVEL_EMERG].name;
}

static void format_text(struct text *out, const struct record *record)
{
    const struct log *log = record->log;
    text_add(out, date_now(DATE_ERROR_LOG));
    text_printf(out, " [%s] %d#%d: ", level_name(record->level), getpid(), gettid());
    if (log->connection)
        text_printf(out, "*%ju ", (uintmax_t)log->connection);
    text_escaped(out, record->message, ESCAPE_LINE);
    if (record->error) {
        char buffer[ERROR_TEXT_SIZE];
        text_printf(out, " (%d: %s)", record->error, strerror_r(record->error, buffer, sizeof(buffer)));
    }
    if (log->action)
        text_printf(out, " while %s", log->action);
    if (log->describe)
        log->describe(log, &(struct log_details){.out = out});
    if (out->truncated || out->len == out->capacity) {
        out->len = MIN(out->len, out->capacity - sizeof("...\n"));
        text_add(out, STR("..."));
    }
    text_char(out, '\n');
}

static void format_json(struct text *out, const struct record *record)
{
    const struct log *log = record->log;
    struct log_details details = {.out = out, .json = true};

    text_printf(out, "{\"level\":\"%s\",\"timestamp\":\"", level_name(record->level));
    text_precise_now(out);
    text_printf(out, "\",\"pid\":%d,\"tid\":%d", getpid(), gettid());
    if (log->connection)
        text_printf(out, ",\"cnum\":%ju", (uintmax_t)log->connection);
    add_member(&details, "msg", record->message);
    if (record->error) {
        char buffer[ERROR_TEXT_SIZE];
        text_printf(out, ",\"errno\":%d", record->error);
        add_member(&details, "errtext", str_c(strerror_r(record->error, buffer, sizeof(buffer))));
    }
    log_detail(&details, "action", str_c(log->action), DETAIL_JSON_ONLY);
    if (log->describe)
        log->describe(log, &details);
    text_add(out, details.truncated ? STR(",\"truncated\":1}\n") : STR("}\n"));
}

static void write_record(const struct scope *scope, const struct record *record)
{
    char line_buffer[MAX_LINE + 1];
    char json_buffer[MAX_JSON + 1];
    struct text line = TEXT_ON(line_buffer, NULL);
    struct text json = TEXT_ON(json_buffer, NULL);
    if (!scope) {
        format_text(&line, record);
        (void)file_write_all(startup_fd, line.ptr, line.len);
        return;
    }
    ARRAY_FOR(target, &error_log_conf(scope)->targets) {
        if (record->level > target->level && !record->log->verbose)
            continue;
        struct text *out = target->json ? &json : &line;
        if (!out->len)
            (target->json ? format_json : format_text)(out, record);
        (void)logfile_write(target->file, text_str(out), record->level);
    }
}

static bool needs_main_cycle(const struct log *log)
{
    return !log->scope && !cycle_current;
}

/* The scope whose destinations apply, or NULL for the startup log. Pair it with leave_scope(). */
static const struct scope *enter_scope(const struct log *log)
{
    if (!needs_main_cycle(log))
        return log->scope ? log->scope : cycle_current->root;
    pthread_rwlock_rdlock(&main_lock);
    return main_cycle ? main_cycle->root : NULL;
}

static void leave_scope(const struct log *log)
{
    if (needs_main_cycle(log))
        pthread_rwlock_unlock(&main_lock);
}

static bool scope_wants(const struct scope *scope, const struct log *log, enum log_level level)
{
    return log->verbose || level <= (scope ? error_log_conf(scope)->most_verbose : LEVEL_WARN);
}

bool log_wants(const struct log *log, enum log_level level)
{
    log = log ? log : &no_context;
    bool wanted = scope_wants(enter_scope(log), log, level);
    leave_scope(log);
    return wanted;
}

void log_verror(const struct log *log, enum log_level level, int error, const char *format, va_list args)
{
    int saved_errno = errno;
    log = log ? log : &no_context;
    const struct scope *scope = enter_scope(log);
    if (scope_wants(scope, log, level)) {
        /* Short enough to leave room for the cause and the client. */
        char buffer[MAX_LINE - 2 * ERROR_TEXT_SIZE];
        struct text message = TEXT_ON(buffer, NULL);
        text_vprintf(&message, format, args);
        if (message.truncated) {
            message.len -= STR("...").len;
            text_add(&message, STR("..."));
        }
        if (thread_loop_index < 0)
            clock_update();
        write_record(scope, &(struct record){log, level, error, text_str(&message)});
    }
    leave_scope(log);
    errno = saved_errno;
}

void log_error(const struct log *log, enum log_level level, int error, const char *format, ...)
{
    va_list args;
    va_start(args, format);
    log_verror(log, level, error, format, args);
    va_end(args);
}
