// A program whose every instruction and access is known. It sweeps a buffer that is not yet in memory, so
// page faults restart some of its instructions, and ends with a copy across page borders.

#define BUFFER 0x20000000
#define BUFFER_BYTES 0x100000
#define ITERATIONS 16000000

	.intel_syntax noprefix
	.globl _start
_start:
	// mmap(BUFFER, BUFFER_BYTES, read and write, private, anonymous and fixed, -1, 0)
	mov eax, 9
	mov edi, BUFFER
	mov esi, BUFFER_BYTES
	mov edx, 3
	mov r10d, 0x32
	mov r8, -1
	xor r9d, r9d
	syscall

	xor ecx, ecx
1:	imul eax, ecx, 72
	and eax, BUFFER_BYTES - 8
	mov rdx, [rdi + rax]
	mov [rdi + rax + 4], cx
	add byte ptr [rdi + 1], dl
	inc ecx
	cmp ecx, ITERATIONS
	jne 1b

	lea rsi, [rdi + 0x8008]
	mov ecx, 1500
	rep movsq

	mov eax, 60
	xor edi, edi
	syscall

	.section .note.GNU-stack, "", @progbits
