// Keeps a function off the pages that have the C library's `cpuid`, where it would never run natively.
#define NATIVE __attribute__((noipa, section("native"), aligned(4096)))
