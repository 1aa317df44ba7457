//! Host code reaches the stack through a copy of one entry of the TLB, which must never allow more than that.

use crate::guest::{DATA, Guest, SPARE, USER_PAGE, code, entry_of, physical, vector};
use tracefan_cpu::{gpr::*, pte};

fn compiling(mut guest: Guest) -> Guest {
    guest.cpu.compile_after(0);
    guest
}

#[test]
fn a_stack_grows_from_page_to_page_until_it_faults() {
    let mut guest = compiling(Guest::user(code!(
        "2: push rax; inc rax; push rax; push rax; jmp 2b"
    )));
    assert_eq!(guest.page_fault().0, DATA - 8);
    assert_eq!([guest.word(DATA + 0x1000), guest.word(DATA)], [171, 341]);
}

#[test]
fn a_stack_pointer_that_is_not_canonical_faults_however_it_came() {
    let programs: [&[u8]; 3] = [
        code!("2: dec ecx; cmovz rbx, rsi; mov rsp, rbx; push rax; jmp 2b"),
        code!("2: dec ecx; cmovz rbx, rsi; mov rsp, rbx; jmp 3f; 3: mov rax, [rsp]; jmp 2b"),
        code!(
            "2: dec ecx; cmovz rbx, rsi; mov [rdi], rbx; mov rsp, rdi; pop rsp; push rax; jmp 2b"
        ),
    ];
    for code in programs {
        let mut guest = compiling(Guest::user(code));
        guest.set(RCX, 20).set(RBX, DATA + 64).set(RDI, DATA + 128);
        guest.set(RSI, (1 << 63) + 64);
        assert_eq!((guest.run_to_handler(), guest.get(RCX)), (vector::STACK, 0));
    }
}

#[test]
fn a_page_that_may_only_be_read_takes_no_push() {
    let mut guest = compiling(Guest::user(code!(
        "2: dec ecx; cmovz rsp, rsi; mov rax, [rsp]; jmp 3f; 3: push rcx; pop rax; jmp 2b"
    )));
    guest.set_word(entry_of(DATA), physical(DATA) | USER_PAGE & !pte::WRITABLE);
    guest
        .set(RCX, 20)
        .set(RSP, DATA + 0x1800)
        .set(RSI, DATA + 64);
    assert_eq!((guest.page_fault().0, guest.get(RCX)), (DATA + 56, 0));
}

#[test]
fn a_stack_that_is_remapped_is_used_in_its_new_frame() {
    let mut guest = compiling(Guest::kernel(code!(
        "2: push rcx; pop rax; cmp ecx, 10; jne 3f; mov [rsi], rdi; 3: dec ecx; jnz 2b"
    )));
    guest.set(RCX, 30).set(RSP, DATA + 0x800);
    guest.set(RSI, entry_of(DATA)).set(RDI, SPARE | USER_PAGE);
    guest.cpu.run_exactly(5 * 30);
    assert_eq!(guest.word(DATA + 0x7f8), 10);
    assert_eq!(guest.word(SPARE + 0x7f8), guest.get(RAX));
    assert!(guest.get(RAX) < 10);
}
