"""FastCGI, against php-fpm."""

import glob

from kit import LOAD_CPU, Bench, H2load

FPM = """[global]
error_log = /dev/stderr
[www]
user = nobody
listen = 127.0.0.1:@port
listen.backlog = 1024
pm = static
pm.max_children = 4
"""


def bench_fastcgi(bench: Bench) -> None:
    """A 1 KB page from PHP, with a connection to it for each request, as nginx's defaults have it."""
    php = bench.program("php", [glob.glob("/usr/sbin/php-fpm*")[0], "-F", "-n", "-y", "@dir/fpm.conf"],
                        cpus=str(LOAD_CPU),
                        files={"fpm.conf": FPM, "page.php": b"<?php echo str_repeat('x', 1024);"})
    servers = bench.both(f"""server {{ listen @port; location / {{
        fastcgi_pass {php};
        fastcgi_param SCRIPT_FILENAME {php.dir}/page.php;
        fastcgi_param REQUEST_METHOD $request_method;
        fastcgi_param QUERY_STRING $query_string;
        fastcgi_param REMOTE_ADDR $remote_addr; }} }}""")
    bench.race(servers, H2load("/", connections=16, size=1024))
