// A program without libc that has every kind of branch and of access. Its stack is at a fixed place and it
// uses all that it loads, so Valgrind shows the same addresses and optimises nothing away. It sleeps in each
// round, which spreads it over several intervals, and touches new pages, which restarts instructions.

#define MEMORY 0x20000000
#define MEMORY_BYTES 0x100000
#define ROUNDS 6
#define ITERATIONS 2000

	.intel_syntax noprefix
	.globl _start
_start:
	// mmap(MEMORY, MEMORY_BYTES, read and write, private, anonymous and fixed, -1, 0)
	mov eax, 9
	mov edi, MEMORY
	mov esi, MEMORY_BYTES
	mov edx, 3
	mov r10d, 0x32
	mov r8, -1
	xor r9d, r9d
	syscall
	mov ebx, MEMORY
	lea rsp, [rbx + MEMORY_BYTES]
	xor r12d, r12d
	mov r13d, ROUNDS

round:
	mov r14d, ITERATIONS
iteration:
	call sweep
	lea rbp, [rip + exchange]
	call rbp
	lea rbp, [rip + 1f]
	jmp rbp
	ud2
1:	jmp 2f
	ud2
2:	dec r14d
	jnz iteration
	call strings

	// nanosleep(20 ms)
	push 20000000
	push 0
	mov eax, 35
	mov rdi, rsp
	xor esi, esi
	syscall
	add rsp, 16
	dec r13d
	jnz round

	mov eax, 60
	xor edi, edi
	syscall

sweep:
	add r12d, 332
	and r12d, MEMORY_BYTES / 2 - 1
	add r15, [rbx + r12]
	mov [rbx + r12 + 4], r15w
	add byte ptr [rbx + 1], r15b
	movups xmm0, [rbx + r12]
	movups [rbx + 64], xmm0
	ret

exchange:
	push qword ptr [rbx + 8]
	pop qword ptr [rbx + 16]
	lock add [rbx + 24], r15
	xchg [rbx + 32], r15
	lock cmpxchg [rbx + 40], r15
	ret

strings:
	lea rsi, [rbx + 0x8008]
	lea rdi, [rbx + 0xa0000]
	mov ecx, 700
	rep movsq
	mov ecx, 5000
	rep stosb
	rep stosb
	movsb
	ret

	.section .note.GNU-stack, "", @progbits
