/* Each loop's idle connections to backends. They belong to no cycle, so a reload keeps them. */
#include "core/table.h"
#include "event/listen.h"
#include "upstream/dial.h"

/* The idle connections under one key, or those of one group; the most recent is first. */
struct shelf {
    struct fingerprint key;
    struct list idle;
    size_t count;
    struct table *table;
};

struct idle {
    struct conn *conn;
    struct shelf *by_key, *by_group;
    struct link key_link, group_link;
};

static _Thread_local struct table keys, groups;
static _Thread_local struct free_list spare_idle = {sizeof(struct idle), 256};
static _Thread_local struct free_list spare_shelves = {sizeof(struct shelf), 64};

static struct shelf *shelve(struct table *table, struct fingerprint key, struct link *link)
{
    struct shelf *shelf = table_get(table, fingerprint_str(&key));

    if (!shelf) {
        shelf = free_list_take(&spare_shelves);
        *shelf = (struct shelf){.key = key, .table = table};
        table_put(table, fingerprint_str(&shelf->key), shelf);
    }
    list_prepend(&shelf->idle, link);
    shelf->count++;
    return shelf;
}

static void unshelve(struct shelf *shelf, struct link *link)
{
    link_remove(link);
    if (--shelf->count)
        return;
    table_remove(shelf->table, fingerprint_str(&shelf->key));
    free_list_give(&spare_shelves, shelf);
}

static struct conn *withdraw(struct idle *idle)
{
    struct conn *conn = idle->conn;

    unshelve(idle->by_key, &idle->key_link);
    unshelve(idle->by_group, &idle->group_link);
    free_list_give(&spare_idle, idle);
    timer_mute(&conn->timer);
    return conn;
}

static void retire(struct conn *conn)
{
    conn_finish(withdraw(conn->owner), (struct conn_linger){0});
}

static void on_end(struct conn *conn, int error)
{
    conn_close(withdraw(conn->owner));
}

static size_t on_data(struct conn *conn, struct str data)
{
    on_end(conn, 0);
    return data.len;
}

struct conn *idle_take(struct fingerprint key)
{
    for (const struct shelf *shelf; (shelf = table_get(&keys, fingerprint_str(&key)));) {
        struct conn *conn = withdraw(LIST_FIRST_ITEM(&shelf->idle, struct idle, key_link));

        if (!conn->input_ended && !conn_unread(conn).len)
            return conn;
        conn_close(conn);
    }
    return NULL;
}

static void close_all(void)
{
    while (groups.count) {
        const struct shelf *shelf = NULL;

        TABLE_FOR(entry, &groups)
            shelf = entry->value;
        conn_close(withdraw(LIST_FIRST_ITEM(&shelf->idle, struct idle, group_link)));
    }
}

void idle_put(struct conn *conn, struct fingerprint key, uint64_t group, const struct keepalive *limits,
              uint64_t timeout)
{
    static const struct conn_handler handler = {on_data, on_end, .on_timeout = retire};

    if (!limits->connections || conn->uses >= limits->requests || clock_now() - conn->born > limits->lifetime ||
        conn->input_ended || worker_is_quitting()) {
        conn_finish(conn, (struct conn_linger){0});
        return;
    }
    struct idle *idle = free_list_take(&spare_idle);

    conn_spares_hook = close_all;
    idle->conn = conn;
    idle->by_key = shelve(&keys, key, &idle->key_link);
    idle->by_group = shelve(&groups, (struct fingerprint){group}, &idle->group_link);
    conn->splice_budget = 0;
    conn_set_handler(conn, &handler, idle);
    conn_resume(conn);
    timer_set(&conn->timer, timeout);
    while (idle->by_group->count > (uint64_t)limits->connections)
        retire(LIST_LAST_ITEM(&idle->by_group->idle, struct idle, group_link)->conn);
}

static void end_loop(void)
{
    close_all();
    table_clear(&keys);
    table_clear(&groups);
}

const struct module upstream_idle_module = {.name = "upstream_idle", .loop_end = end_loop};
