// The first process of the QEMU guest: runs the command in /command between two marks on the console.

#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mount.h>
#include <sys/reboot.h>
#include <sys/wait.h>
#include <termios.h>
#include <unistd.h>

static void mark(const char *text, int status) {
    printf("\n%s %d\n", text, status);
    fflush(stdout);
    tcdrain(STDOUT_FILENO);
}

// The plugin starts and stops tracing at this no-op.
static void signal_plugin(void) { __asm__ volatile(".byte 0x0f, 0x1f, 0x80, 't', 'f', 'a', 'n'"); }

int main(void) {
    mount("proc", "/proc", "proc", 0, NULL);
    mount("devtmpfs", "/dev", "devtmpfs", 0, NULL);
    // The working directory and then the arguments, each ended by a zero byte.
    static char text[65536];
    static char *words[256];
    ssize_t length = read(open("/command", O_RDONLY), text, sizeof text - 1);
    int count = 0;
    for (char *word = text; word < text + length && count < 255; word += strlen(word) + 1) {
        words[count++] = word;
    }
    int status = -1;
    mark("BENCH-START", 0);
    signal_plugin();
    if (count > 1 && fork() == 0) {
        setenv("PATH", "/usr/bin:/bin", 1);
        if (chdir(words[0]) == 0 && dup2(open("/dev/null", O_WRONLY), STDOUT_FILENO) >= 0) {
            execvp(words[1], words + 1);
        }
        _exit(127);
    }
    wait(&status);
    signal_plugin();
    mark("BENCH-END", status);
    return reboot(RB_AUTOBOOT);
}
