/* Markers for `tracefan --region NAME`, for C and C++.
 *
 *     TRACEFAN_BEGIN("solve");
 *     solve(problem);
 *     TRACEFAN_END("solve");
 *
 * The region holds for all threads of the process, and markers of one name nest. A name has at most 4096 bytes.
 *
 * A marker is a system call that fails at once: a write of the name to a descriptor that cannot exist. It changes
 * nothing, not even errno, whether the program is recorded or not. Off x86-64 Linux, or with TRACEFAN_NO_MARKERS
 * defined, it is left out.
 */
#ifndef TRACEFAN_H
#define TRACEFAN_H

#if defined(__x86_64__) && defined(__linux__) && defined(__GNUC__) && !defined(TRACEFAN_NO_MARKERS)

static __inline__ __attribute__((__always_inline__)) void tracefan_mark(long descriptor, const char *name)
{
    const volatile char *bytes = name;
    unsigned long length = __builtin_strlen(name);
    long call = 1; /* write */
    /* The kernel never reads the name, and tracefan can read it only from pages that are present. */
    char first = bytes[0];
    char last = bytes[length];
    (void)first;
    (void)last;
    __asm__ __volatile__("syscall" : "+a"(call) : "D"(descriptor), "S"(name), "d"(length) : "rcx", "r11", "memory");
}

#define TRACEFAN_BEGIN(name) tracefan_mark(-29798, (name))
#define TRACEFAN_END(name) tracefan_mark(-29799, (name))

#else

#define TRACEFAN_BEGIN(name) ((void)(name))
#define TRACEFAN_END(name) ((void)(name))

#endif
#endif
