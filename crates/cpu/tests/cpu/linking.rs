//! Compiled blocks jump straight to each other, and still notice all that the dispatcher would.

use crate::guest::{CODE, DATA, Guest, ROOT, SPARE, USER_PAGE, code, entry_of, physical, vector};
use tracefan_cpu::{Exit, Physical, Virtual, gpr::*, pte};

const FAR: u64 = CODE + 0x1000;

fn compiling(mut guest: Guest) -> Guest {
    guest.cpu.compile_after(0);
    guest
}

/// Calls the next page ten times, directly and indirectly, runs `between`, and does so again.
fn calling_twice(between: &[u8]) -> Guest {
    let mut guest = compiling(Guest::kernel(code!(
        "3: mov ecx, 10; 2: call 3b + 0x1000; call rbx; dec ecx; jnz 2b",
        "call 3b + 0x800; dec ebp; jnz 3b",
    )));
    guest.write(CODE + 0x800, between);
    guest.write(FAR, code!("add eax, 1; ret"));
    guest.set(RBX, FAR).set(RBP, 2);
    guest
}

#[test]
fn a_linked_block_may_be_overwritten() {
    let mut guest = calling_twice(code!("mov byte ptr [rbx + 2], 100; ret"));
    assert_eq!(guest.finish().get(RAX), 20 + 2000);
}

#[test]
fn a_linked_block_may_be_remapped() {
    let mut guest = calling_twice(code!("mov [rsi], rdi; ret"));
    guest.write(SPARE, code!("add eax, 100; ret"));
    guest.set(RSI, entry_of(FAR)).set(RDI, SPARE | USER_PAGE);
    assert_eq!(guest.finish().get(RAX), 20 + 2000);
}

#[test]
fn a_linked_block_may_lose_its_mapping() {
    let mut guest = calling_twice(code!("mov [rsi], rdi; ret"));
    guest
        .set(RSI, entry_of(FAR))
        .set(RDI, physical(FAR) | USER_PAGE | pte::NO_EXECUTE);
    assert_eq!((guest.page_fault().0, guest.get(RAX)), (FAR, 20));
}

#[test]
fn a_return_goes_where_the_stack_says() {
    let mut guest = compiling(Guest::user(code!(
        "mov ecx, 50; 2: call 3f; inc eax; 4: dec ecx; jnz 2b; int3",
        "3: test cl, 4; jz 5f; lea rdx, [rip + 4b]; mov [rsp], rdx; 5: ret",
    )));
    assert_eq!(
        guest.finish().get(RAX),
        (1..=50).filter(|round| round & 4 == 0).count() as u64
    );
}

#[test]
fn calls_that_never_return_do_not_fill_the_host_stack() {
    let mut guest = compiling(Guest::user(code!("2: pop rax; call 2b")));
    guest.set(RSP, DATA + 64);
    assert_eq!(guest.cpu.run_exactly(10_000_000), Exit::Limit);
}

#[test]
fn a_jump_to_address_zero_faults() {
    let mut guest = compiling(Guest::user(code!("jmp rbx")));
    assert_eq!(guest.page_fault().0, 0);
}

#[test]
fn a_read_of_address_zero_faults() {
    for code in [code!("mov eax, [rbx]"), code!("mov eax, [0]")] {
        assert_eq!(compiling(Guest::user(code)).page_fault().0, 0);
    }
}

#[test]
fn accesses_that_share_a_look_up_fault_one_by_one() {
    let mut guest = compiling(Guest::user(code!(
        "2: mov [rbx], rbx; mov [rbx + 8], rbx; add rbx, 8; jmp 2b"
    )));
    guest.set_word(entry_of(DATA + 0x1000), 0);
    assert_eq!(guest.set(RBX, DATA).page_fault().0, DATA + 0x1000);
    assert_eq!(guest.word(DATA + 0xff8), DATA + 0xff8);
}

#[test]
fn a_quotient_that_does_not_fit_is_the_guests_fault() {
    for (code, low, high, divisor) in [
        (code!("div rbx"), 1, 0, 0),
        (code!("div ebx"), 0, 5, 5),
        (code!("idiv rbx"), 1 << 63, u64::MAX, u64::MAX),
        (code!("idiv ebx"), 1 << 31, 0, 1),
    ] {
        let mut guest = compiling(Guest::user(code));
        assert_eq!(
            guest
                .set(RAX, low)
                .set(RDX, high)
                .set(RBX, divisor)
                .run_to_handler(),
            vector::DIVIDE
        );
    }
}

#[test]
fn a_narrow_breakpoint_stops_a_linked_loop_at_its_registers_only() {
    for register in [RAX, 13, 15] {
        let mut guest = compiling(Guest::user(code!("2: inc rax; inc r13; inc r15; jmp 2b")));
        guest.cpu.run_exactly(400);
        let mut gpr = *guest.cpu.gpr();
        gpr[RAX] = 5000;
        gpr[13] = 5000;
        gpr[15] = 5000;
        guest.cpu.set_breakpoint(Some(Virtual(CODE)));
        guest.cpu.narrow_breakpoint(gpr, &[]);
        assert_eq!((guest.run(), guest.get(RAX)), (Exit::Breakpoint, 5000));
        gpr[RAX] = 6000;
        gpr[13] = 6000;
        gpr[15] = 6000;
        gpr[register] += 1;
        guest.cpu.narrow_breakpoint(gpr, &[]);
        assert_eq!(guest.run(), Exit::Limit);
    }
}

#[test]
fn a_breakpoint_stops_a_loop_that_keeps_its_vector_registers() {
    let mut guest = compiling(Guest::user(code!(
        "2: pcmpeqd xmm1, xmm1; psubq xmm0, xmm1; movq rax, xmm0; jmp 2b"
    )));
    guest.cpu.run_exactly(400);
    let mut gpr = *guest.cpu.gpr();
    gpr[RAX] = 5000;
    guest.cpu.set_breakpoint(Some(Virtual(CODE)));
    guest.cpu.narrow_breakpoint(gpr, &[]);
    assert_eq!((guest.run(), guest.get(RAX)), (Exit::Breakpoint, 5000));
    guest.cpu.set_breakpoint(None);
    guest.cpu.run_exactly(400);
    assert_eq!(guest.get(RAX), 5100);
}

#[test]
fn a_narrow_breakpoint_waits_for_its_words_too() {
    let mut guest = compiling(Guest::user(code!("2: inc qword ptr [rbx + 8]; jmp 2b")));
    let gpr = *guest.set(RBX, DATA).cpu.gpr();
    guest.cpu.set_breakpoint(Some(Virtual(CODE)));
    guest.cpu.narrow_breakpoint(
        gpr,
        &[
            (Physical(physical(DATA)), 0),
            (Physical(physical(DATA + 8)), 777),
        ],
    );
    assert_eq!((guest.run(), guest.word(DATA + 8)), (Exit::Breakpoint, 777));
    assert_eq!(guest.run(), Exit::Limit);
}

/// Maps the frame of `FAR` at `DATA` too, and calls it at both addresses in turn.
fn calling_an_alias(callee: &[u8]) -> Guest {
    let mut guest = compiling(Guest::user(code!(
        "mov ecx, 20; 2: call rbx; add rsi, rax; call rbp; add rdi, rax; dec ecx; jnz 2b"
    )));
    guest.write(FAR, callee);
    guest.set_word(entry_of(DATA), physical(FAR) | USER_PAGE);
    guest.set(RBX, FAR).set(RBP, DATA);
    guest
}

#[test]
fn one_block_serves_each_address_of_its_frame() {
    for callee in [
        code!("2: lea rax, [rip + 2b]; ret"),
        code!("2: call 3f; 3: pop rax; sub rax, 5; ret"),
        code!("2: call 3f; lea rax, [rip + 2b]; 3: ret"),
    ] {
        let mut guest = calling_an_alias(callee);
        guest.finish();
        assert_eq!([guest.get(RSI), guest.get(RDI)], [20 * FAR, 20 * DATA]);
    }
}

#[test]
fn a_call_from_moved_code_does_not_keep_to_the_callee_of_its_first_address() {
    // From `FAR` and from `DATA` this leads to two pages, each of which runs at one address only.
    let mut guest = calling_an_alias(code!("2: call 2b + 0x1000; ret"));
    guest.set_word(entry_of(FAR + 0x1000), SPARE | USER_PAGE);
    guest.write(SPARE, code!("mov eax, 1; ret"));
    guest.write(DATA + 0x1000, code!("mov eax, 100; ret"));
    guest.finish();
    assert_eq!([guest.get(RSI), guest.get(RDI)], [20, 2000]);
}

#[test]
fn a_direct_call_from_fixed_code_tells_moved_code_its_address() {
    let mut guest = calling_an_alias(code!("2: lea rax, [rip + 2b]; ret"));
    guest.write(
        CODE,
        code!(
            "3: mov ecx, 20; 2: call 3b + 0x1000; add rsi, rax; call 3b + 0x100000; add rdi, rax",
            "dec ecx; jnz 2b; int3",
        ),
    );
    guest.finish();
    assert_eq!([guest.get(RSI), guest.get(RDI)], [20 * FAR, 20 * DATA]);
}

#[test]
fn a_return_of_user_mode_never_goes_on_in_the_kernels_code() {
    // The kernel calls the next page, which at first returns, and in the end lets user mode return in its place.
    let mut guest = compiling(Guest::kernel(code!(
        "2: call 2b + 0x1000; mov rax, cr3; inc ebx; jmp 2b"
    )));
    guest.write(
        FAR,
        code!("dec ebp; js 2f; ret; 2: lea rcx, [rip + 3f]; sysretq; 3: mov rax, [rsp]; ret"),
    );
    guest.set(RBP, 20).set(R11, 2);
    assert_eq!(
        (guest.run_to_handler(), guest.get(RBX)),
        (vector::PROTECTION, 20)
    );
}

#[test]
fn a_branch_out_of_a_moved_page_goes_to_its_new_neighbour() {
    // From `FAR` this leads to a page that is not mapped, and from `DATA` to the stack's.
    let mut guest = calling_an_alias(code!("2: jmp 2b + 0x1000"));
    guest.write(DATA + 0x1000, code!("mov eax, 1; ret"));
    guest.set(RBX, DATA).finish();
    assert_eq!(guest.get(RSI), 20);
    guest.change(|state| {
        *state = crate::guest::initial_state(tracefan_cpu::Model::V2, crate::guest::Ring::User)
    });
    assert_eq!(
        guest.set(RBX, DATA).set(RBP, FAR).page_fault().0,
        FAR + 0x1000
    );
}

#[test]
fn a_return_into_a_page_that_was_remapped_meanwhile_finds_the_new_code() {
    let mut guest = compiling(Guest::kernel(code!(
        "2: call 2b + 0x1000; add eax, 1; jmp 2b"
    )));
    guest.write(FAR, code!("dec ecx; jnz 2f; mov [rsi], rdi; 2: ret"));
    guest.write(SPARE + 5, code!("int3"));
    guest
        .set(RCX, 10)
        .set(RSI, entry_of(CODE))
        .set(RDI, SPARE | USER_PAGE);
    assert_eq!(guest.finish().get(RAX), 9);
}

/// A kernel that calls `FAR` and reads `DATA`, switches to a copy of the top table, runs `elsewhere`, switches
/// back, and does both again.
fn switching_away(elsewhere: &[u8]) -> Guest {
    let mut guest = compiling(Guest::kernel(code!(
        "3: call 3b + 0x1000; add rax, [r8]; inc qword ptr [r8]; mov cr3, r9; call 3b + 0x800; mov cr3, r10",
        "dec ebp; jnz 3b",
    )));
    guest.write(CODE + 0x800, elsewhere);
    guest.write(FAR, code!("add eax, 1; ret"));
    guest.set_word(SPARE + 0x1000, guest.word(ROOT));
    guest
        .set(8, DATA)
        .set(9, SPARE + 0x1000)
        .set(10, ROOT)
        .set(RBP, 2);
    guest
}

#[test]
fn a_space_that_is_switched_back_to_shows_what_changed_meanwhile() {
    assert_eq!(switching_away(code!("ret")).finish().get(RAX), 3);

    let mut remapped = switching_away(code!("mov [rsi], rdi; ret"));
    remapped.set_word(SPARE, 100);
    remapped
        .set(RSI, entry_of(DATA))
        .set(RDI, SPARE | USER_PAGE);
    assert_eq!(remapped.finish().get(RAX), 102);

    // The frame of `DATA` comes to hold code, so the write that follows the switch back must be noticed.
    let mut rewritten = switching_away(code!("call r8; ret"));
    rewritten.write(DATA, code!("xchg eax, ecx; ret"));
    rewritten.set(RCX, 7).set(RDX, 8).set(RBX, 9).finish();
    assert_eq!(rewritten.word(DATA) & 0xff, 0x93);
    assert_eq!(rewritten.get(RDX), 1 + 0xc391);
    assert_eq!(rewritten.get(RAX), 9);
}

#[test]
fn adopted_code_runs_only_where_memory_still_holds_it() {
    // The second instruction straddles the border.
    let calling = |added: u8, written: &[u8]| {
        let mut guest = compiling(Guest::user(code!(
            "mov ecx, 10; 2: call 3f; dec ecx; jnz 2b; int3; 3: jmp rbx"
        )));
        guest.write(FAR - 3, &[0x90, 0x83, 0xc0, added]);
        guest.write(FAR + 1, written);
        guest.set(RBX, FAR - 3).set(RSI, FAR);
        guest
    };
    let plain = code!("ret");
    let rewriting = code!("inc byte ptr [rsi]; ret");
    let mut translations = None;
    for (added, rest, sum) in [
        (1, plain, 10),
        (1, plain, 10),
        (2, plain, 20),
        (2, rewriting, 65),
        (12, rewriting, 165),
    ] {
        let mut guest = calling(added, rest);
        if let Some(translations) = translations.take() {
            guest.cpu.adopt(translations);
            assert!(guest.cpu.compiled_bytes() > 0);
        }
        assert_eq!(guest.finish().get(RAX), sum);
        translations = guest.cpu.into_translations();
    }
}

#[test]
fn a_frame_has_run_only_while_its_code_is_called() {
    for entries in [0, u64::MAX] {
        let mut guest = Guest::user(code!("2: dec ecx; js 2b; call rbx; jmp 2b"));
        guest.cpu.compile_after(entries);
        let function = CODE + 0x1000;
        guest.write(function, code!("ret"));
        guest.set(RBX, function).set(RCX, 1000);
        let frame = Physical(physical(function)).frame();
        assert!(!guest.cpu.has_run(frame));
        for _ in 0..3 {
            guest.cpu.run(200);
            assert!(guest.cpu.has_run(frame));
            assert!(!guest.cpu.has_run(frame));
        }
        guest.cpu.run(10_000);
        assert!(guest.cpu.has_run(frame));
        guest.cpu.run(200);
        assert!(!guest.cpu.has_run(frame));
    }
}
