/* What servers and locations with a status_zone have served. Guard calls with `WEIR_HAVE_STATUS_ZONE &&`. */
#pragma once

#include "core/context.h"
#include "core/latency.h"

enum zone_kind { ZONE_HTTP_SERVER, ZONE_HTTP_LOCATION, ZONE_STREAM_SERVER, ZONE_KINDS };

enum zone_figure {
    ZONE_TOTAL, /* requests or sessions */
    ZONE_PROCESSING,
    ZONE_DISCARDED, /* ended with no answer */
    ZONE_RECEIVED,
    ZONE_SENT,
    ZONE_HANDSHAKES, /* completed, the resumed ones included */
    ZONE_RESUMED,
    ZONE_HANDSHAKES_TIMED_OUT,
    ZONE_HANDSHAKES_FAILED,
    ZONE_FIGURES,
};

#define ZONE_STATUSES 600

struct zone_totals {
    uint64_t figures[ZONE_FIGURES];
    uint64_t statuses[ZONE_STATUSES]; /* 0 stands for those outside 100 to 599 */
    struct latency latency;
};

struct zone_listing {
    struct str name;
    bool has_tls;
    const struct zone_counters *counters;
};

typedef ARRAY(struct zone_listing) zone_listing_array;

/* Any thread may call these two. The listings last as long as the cycle. */
zone_listing_array status_zones(const struct cycle *cycle, enum zone_kind kind, struct pool *pool);
void zone_counters_sum(const struct zone_counters *counters, struct zone_totals *totals);

/* On a loop: counts one of the figures about handshakes in a server's zone. */
void status_zone_count_handshake(const struct scope *server, enum zone_figure figure);
