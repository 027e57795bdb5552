/* Dates as HTTP and the logs write them. */
#include "core/date.h"
#include "os/clock.h"

#include <stdlib.h>

static const char *const days[] = {"Sun", "Mon", "Tue", "Wed", "Thu", "Fri", "Sat"};
static const char *const months[] = {"Jan", "Feb", "Mar", "Apr", "May", "Jun",
                                     "Jul", "Aug", "Sep", "Oct", "Nov", "Dec"};

static void add_zone(struct text *text, const struct tm *tm, const char *separator)
{
    long minutes = labs(tm->tm_gmtoff) / 60;

    text_printf(text, "%c%02ld%s%02ld", tm->tm_gmtoff < 0 ? '-' : '+', minutes / 60, separator, minutes % 60);
}

void text_date(struct text *text, time_t time, enum date_format format)
{
    const time_t last = 253402300799; /* the end of the year 9999 */
    struct tm tm = {0};

    time = MIN(MAX(time, 0), last);
    (format == DATE_HTTP || format == DATE_COOKIE ? gmtime_r : localtime_r)(&time, &tm);
    int year = tm.tm_year + 1900;
    const char *month = months[tm.tm_mon];

    if (format == DATE_HTTP)
        text_printf(text, "%s, %02d %s %04d ", days[tm.tm_wday], tm.tm_mday, month, year);
    else if (format == DATE_COOKIE)
        text_printf(text, "%s, %02d-%s-%02d ", days[tm.tm_wday], tm.tm_mday, month, year > 2037 ? year : year % 100);
    else if (format == DATE_ACCESS)
        text_printf(text, "%02d/%s/%04d:", tm.tm_mday, month, year);
    else if (format == DATE_ISO8601)
        text_printf(text, "%04d-%02d-%02dT", year, tm.tm_mon + 1, tm.tm_mday);
    else if (format == DATE_ERROR_LOG)
        text_printf(text, "%04d/%02d/%02d ", year, tm.tm_mon + 1, tm.tm_mday);
    else
        text_printf(text, "%s %2d ", month, tm.tm_mday);
    text_printf(text, "%02d:%02d:%02d", tm.tm_hour, tm.tm_min, tm.tm_sec);
    if (format == DATE_HTTP || format == DATE_COOKIE) {
        text_add(text, STR(" GMT"));
    } else if (format == DATE_ACCESS) {
        text_char(text, ' ');
        add_zone(text, &tm, "");
    } else if (format == DATE_ISO8601) {
        add_zone(text, &tm, ":");
    }
}

struct str date_now(enum date_format format)
{
    static _Thread_local struct formatted {
        time_t time;
        size_t len;
        char buffer[40];
    } cache[DATE_FORMATS];
    struct formatted *kept = &cache[format];

    if (kept->time != clock_wall() || !kept->len) {
        struct text text = TEXT_ON(kept->buffer, NULL);

        kept->time = clock_wall();
        text_date(&text, kept->time, format);
        kept->len = text_str(&text).len;
    }
    return str_of(kept->buffer, kept->len);
}

void text_precise_now(struct text *text)
{
    struct str date = date_now(DATE_ISO8601);
    size_t zone = date.len - STR("+00:00").len;
    text_printf(text, "%.*s.%03u%.*s", STR_ARG(str_take(date, zone)), (unsigned)(clock_wall_ms() % 1000),
                STR_ARG(str_drop(date, zone)));
}

/* Matches `s` against a pattern in which Y, D, h, m and s stand for digits, _ for a digit of the day or a space,
 * and b for a month's three letters. */
static bool scan(struct str s, const char *pattern, struct tm *tm)
{
    *tm = (struct tm){0};
    for (; *pattern; pattern++, s = str_drop(s, 1)) {
        int *const parts[] = {&tm->tm_year, &tm->tm_mday, &tm->tm_mday, &tm->tm_hour, &tm->tm_min, &tm->tm_sec};
        ssize_t part = str_find_char(STR("YD_hms"), *pattern);

        if (!s.len)
            return false;
        if (*pattern == 'b') {
            while (tm->tm_mon < 12 && !str_istarts(s, str_c(months[tm->tm_mon])))
                tm->tm_mon++;
            s = str_drop(s, 2);
        } else if (part >= 0 && char_is_digit(s.ptr[0])) {
            *parts[part] = *parts[part] * 10 + s.ptr[0] - '0';
        } else if (part >= 0 ? *pattern != '_' || s.ptr[0] != ' ' : char_upper(s.ptr[0]) != *pattern) {
            return false;
        }
    }
    /* Old browsers add "; length=N". */
    return tm->tm_mon < 12 && (!s.len || s.ptr[0] == ';');
}

time_t date_parse(struct str s)
{
    struct tm tm;

    while (s.len && char_is_alpha(s.ptr[0]))
        s = str_drop(s, 1);
    if (scan(s, ", DD-b-YY hh:mm:ss GMT", &tm))
        tm.tm_year += tm.tm_year < 70 ? 2000 : 1900;
    else if (!scan(s, ", DD b YYYY hh:mm:ss GMT", &tm) && !scan(s, ", DD-b-YYYY hh:mm:ss GMT", &tm) &&
             !scan(s, " b _D hh:mm:ss YYYY", &tm))
        return -1;
    if (tm.tm_hour > 23 || tm.tm_min > 59 || tm.tm_sec > 59)
        return -1;
    int day = tm.tm_mday;
    tm.tm_year -= 1900;
    time_t time = timegm(&tm);
    return tm.tm_mday == day ? MAX(time, 0) : -1;
}
