/* Listing a directory. */
#include "core/directory.h"

#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <sys/stat.h>

#define ENTRY_LIMIT 1000000

static void add_entry(struct pool *pool, int directory, const char *name, directory_listing *listing)
{
    struct stat info;
    if (fstatat(directory, name, &info, 0) < 0 && fstatat(directory, name, &info, AT_SYMLINK_NOFOLLOW) < 0)
        return;
    *ARRAY_PUSH(pool, listing) = (struct directory_entry){
        pool_str(pool, str_c(name)), S_ISDIR(info.st_mode), S_ISREG(info.st_mode),
        (uint64_t)info.st_size,      MAX(info.st_mtime, 0),
    };
}

static int read_entries(struct pool *pool, DIR *directory, directory_listing *listing)
{
    while (listing->count <= ENTRY_LIMIT) {
        errno = 0;
        const struct dirent *entry = readdir(directory);
        if (!entry)
            return errno;
        if (entry->d_name[0] != '.')
            add_entry(pool, dirfd(directory), entry->d_name, listing);
    }
    return E2BIG;
}

int directory_list(struct pool *pool, const char *path, directory_listing *listing)
{
    DIR *directory = opendir(path);
    if (!directory)
        return errno;
    int error = read_entries(pool, directory, listing);
    closedir(directory);
    return error;
}
