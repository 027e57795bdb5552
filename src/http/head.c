/* The names of methods, statuses and versions. */
#include "http/head.h"

enum http_method http_method_of(struct str name)
{
    /* In the order of their bits. */
    static const struct str names[] = {
        STR_INIT("GET"),     STR_INIT("HEAD"),     STR_INIT("POST"),      STR_INIT("PUT"),
        STR_INIT("DELETE"),  STR_INIT("MKCOL"),    STR_INIT("COPY"),      STR_INIT("MOVE"),
        STR_INIT("OPTIONS"), STR_INIT("PROPFIND"), STR_INIT("PROPPATCH"), STR_INIT("LOCK"),
        STR_INIT("UNLOCK"),  STR_INIT("PATCH"),    STR_INIT("TRACE"),     STR_INIT("CONNECT"),
    };

    for (size_t i = 0; i < COUNT_OF(names); i++)
        if (str_eq(names[i], name))
            return (enum http_method)(METHOD_GET << i);
    return METHOD_OTHER;
}

/* clang-format off */
#define REASONS(X) \
    X(100, "Continue") X(101, "Switching Protocols") X(102, "Processing") X(103, "Early Hints") X(200, "OK") \
    X(201, "Created") X(202, "Accepted") X(203, "Non-Authoritative Information") X(204, "No Content") \
    X(205, "Reset Content") X(206, "Partial Content") X(207, "Multi-Status") X(300, "Multiple Choices") \
    X(301, "Moved Permanently") X(302, "Moved Temporarily") X(303, "See Other") X(304, "Not Modified") \
    X(307, "Temporary Redirect") X(308, "Permanent Redirect") X(400, "Bad Request") X(401, "Unauthorized") \
    X(402, "Payment Required") X(403, "Forbidden") X(404, "Not Found") X(405, "Not Allowed") \
    X(406, "Not Acceptable") X(407, "Proxy Authentication Required") X(408, "Request Time-out") X(409, "Conflict") \
    X(410, "Gone") X(411, "Length Required") X(412, "Precondition Failed") X(413, "Request Entity Too Large") \
    X(414, "Request-URI Too Large") X(415, "Unsupported Media Type") X(416, "Requested Range Not Satisfiable") \
    X(417, "Expectation Failed") X(421, "Misdirected Request") X(422, "Unprocessable Content") X(425, "Too Early") \
    X(426, "Upgrade Required") X(428, "Precondition Required") X(429, "Too Many Requests") \
    X(431, "Request Header Fields Too Large") X(451, "Unavailable For Legal Reasons") \
    X(500, "Internal Server Error") X(501, "Not Implemented") X(502, "Bad Gateway") \
    X(503, "Service Temporarily Unavailable") X(504, "Gateway Time-out") X(505, "HTTP Version Not Supported") \
    X(507, "Insufficient Storage")
/* clang-format on */

struct str http_reason(unsigned status)
{
    switch (status) {
#define X(code, reason)                                                                                                \
    case code:                                                                                                         \
        return STR(reason);
        REASONS(X)
#undef X
    default:
        return STR("");
    }
}

struct str http_version_name(enum http_version version)
{
    switch (version) {
    case HTTP_10:
        return STR("HTTP/1.0");
    case HTTP_11:
        return STR("HTTP/1.1");
    case HTTP_2:
        return STR("HTTP/2.0");
    case HTTP_3:
        return STR("HTTP/3.0");
    default:
        return STR("");
    }
}
