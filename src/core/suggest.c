/* Finds the known name nearest to a mistyped one, by edit distance. */
#include "core/suggest.h"

#define MAX_NAME_LENGTH 64
#define MAX_DISTANCE 3

/* Insertions, deletions, replacements and swaps of neighbours, ignoring case. */
static unsigned edit_distance(struct str a, struct str b)
{
    unsigned rows[3][MAX_NAME_LENGTH + 1] = {{0}};
    for (unsigned j = 0; j <= b.len; j++)
        rows[0][j] = j;
    for (unsigned i = 1; i <= a.len; i++) {
        unsigned *row = rows[i % 3];
        const unsigned *above = rows[(i + 2) % 3], *two_above = rows[(i + 1) % 3];
        row[0] = i;
        for (unsigned j = 1; j <= b.len; j++) {
            unsigned replaced = above[j - 1] + (char_lower(a.ptr[i - 1]) != char_lower(b.ptr[j - 1]));
            row[j] = MIN(replaced, MIN(above[j], row[j - 1]) + 1);
            if (i > 1 && j > 1 && a.ptr[i - 1] == b.ptr[j - 2] && a.ptr[i - 2] == b.ptr[j - 1])
                row[j] = MIN(row[j], two_above[j - 2] + 1);
        }
    }
    return rows[a.len % 3][b.len];
}

void suggestion_offer(struct suggestion *suggestion, struct str candidate)
{
    struct str typed = suggestion->typed;
    size_t longer = MAX(typed.len, candidate.len), shorter = MIN(typed.len, candidate.len);
    size_t allowed = MIN(MAX_DISTANCE, longer / 3);
    if (longer > MAX_NAME_LENGTH || longer - shorter > allowed)
        return;
    unsigned distance = edit_distance(typed, candidate);
    if (distance > allowed)
        return;
    if (!suggestion->best.ptr || distance < suggestion->distance ||
        (distance == suggestion->distance && str_compare(candidate, suggestion->best) < 0)) {
        suggestion->best = candidate;
        suggestion->distance = distance;
    }
}

const char *suggestion_text(const struct suggestion *suggestion, struct pool *pool, const char *sigil)
{
    if (!suggestion->best.ptr)
        return "";
    return pool_printf(pool, " (did you mean \"%s%.*s\"?)", sigil, STR_ARG(suggestion->best)).ptr;
}
