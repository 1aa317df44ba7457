// automounter MODULE DIRECTORY SOURCE COMMAND...: loads the autofs module, and runs COMMAND while it binds
// SOURCE to each of DIRECTORY/{used,unused} on demand. It prints the name of each that it mounts.

#define _GNU_SOURCE
#include <err.h>
#include <fcntl.h>
#include <linux/auto_fs.h>
#include <stdio.h>
#include <sys/ioctl.h>
#include <sys/mount.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <unistd.h>

static void serve(int requests, int control, const char *source) {
    union autofs_v5_packet_union packet;
    while (read(requests, &packet, sizeof packet) > 0) {
        const char *name = packet.v5_packet.name;
        int failed = mount(source, name, NULL, MS_BIND, NULL);
        if (!failed)
            dprintf(STDOUT_FILENO, "mounted %s\n", name);
        ioctl(control, failed ? AUTOFS_IOC_FAIL : AUTOFS_IOC_READY, packet.v5_packet.wait_queue_token);
    }
}

int main(int count, char **arguments) {
    if (count < 5)
        errx(2, "too few arguments");
    const char *directory = arguments[2];
    // If this fails, it is built in or the mount says so.
    syscall(SYS_finit_module, open(arguments[1], O_RDONLY), "", 0);

    int requests[2], ready[2];
    if (pipe(requests) || pipe(ready))
        err(1, "pipe");
    if (fork() == 0) {
        // The members of the daemon's process group trigger nothing.
        setpgid(0, 0);
        char options[80];
        snprintf(options, sizeof options, "fd=%d,pgrp=%d,minproto=5,maxproto=5,indirect", requests[1], getpid());
        if (mount("automounter", directory, "autofs", 0, options) || chdir(directory))
            err(1, "autofs");
        if (mkdir("used", 0555) || mkdir("unused", 0555) || write(ready[1], "", 1) != 1)
            err(1, "mount points");
        serve(requests[0], open(".", O_RDONLY), arguments[3]);
        return 0;
    }
    char byte;
    close(ready[1]);
    if (read(ready[0], &byte, 1) != 1)
        return 1;
    execvp(arguments[4], arguments + 4);
    err(1, "%s", arguments[4]);
}
