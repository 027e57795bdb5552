/* Runs a fuzz target on the files that it is given, with no fuzzer. */
#include "os/file.h"
#include "os/memory.h"
#include "rig.h"

#include <fcntl.h>
#include <stdio.h>
#include <sys/stat.h>
#include <unistd.h>

int main(int argc, char **argv)
{
    for (int i = 1; i < argc; i++) {
        struct stat status;
        int fd = open(argv[i], O_RDONLY);

        if (fd < 0 || fstat(fd, &status) != 0) {
            perror(argv[i]);
            return 1;
        }
        uint8_t *data = memory_raw((size_t)status.st_size);
        ssize_t size = file_read_at(fd, data, (size_t)status.st_size, 0);

        close(fd);
        LLVMFuzzerTestOneInput(data, (size_t)MAX(size, 0));
        free(data);
    }
    printf("replayed %d\n", argc - 1);
    return 0;
}
