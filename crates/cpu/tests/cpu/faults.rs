//! Breakpoints, RF and the rarer faults, which the first revision does not have.

use crate::guest::{CODE, DATA, Guest, code, handler, vector};
use tracefan_cpu::{Behaviour, Exit, Revision, Stops, gpr::*};

const RF: u64 = 1 << 16;
const AC: u64 = 1 << 18;
const STACK: u8 = 12;
const ALIGNMENT: u8 = 17;
const WILD: u64 = 1 << 62;

/// DR7 for breakpoint 1, from its condition and length bits.
fn with_breakpoint(code: &[u8], address: u64, setting: u64) -> Guest {
    let mut guest = Guest::user(code);
    guest.set(RBX, DATA).change(|state| {
        state.system.debug[1] = address;
        state.system.debug[7] = 1 << 2 | setting << 20;
    });
    guest
}

fn of_first_revision(mut guest: Guest) -> Guest {
    let revision = Revision::First;
    guest.cpu.set_behaviour(&Behaviour {
        revision,
        ..Behaviour::default()
    });
    guest
}

const WRITE_OF_FOUR: u64 = 0b1101;
const ACCESS_OF_FOUR: u64 = 0b1111;

#[test]
fn a_data_breakpoint_traps_after_the_first_access_that_overlaps() {
    let code = code!(
        "mov [rbx + 4], eax; inc esi; mov al, [rbx + 9]; inc esi; mov [rbx + 7], ax; inc esi"
    );
    for (setting, done) in [(ACCESS_OF_FOUR, 1), (WRITE_OF_FOUR, 2)] {
        let mut guest = with_breakpoint(code, DATA + 8, setting);
        assert!(!guest.cpu.in_plain_user_mode());
        assert_eq!(guest.run_to_handler(), vector::DEBUG);
        assert_eq!(
            (guest.get(RSI), guest.cpu.state().system.debug[6]),
            (done, 2)
        );
    }
    of_first_revision(with_breakpoint(code, DATA + 8, ACCESS_OF_FOUR)).finish();
}

#[test]
fn a_data_breakpoint_stops_a_hot_loop_and_a_repeated_instruction_at_its_element() {
    for code in [
        code!("mov rdi, rbx; 2: mov [rdi], eax; add rdi, 4; jmp 2b"),
        code!("mov rdi, rbx; mov ecx, 2000; rep stosd"),
    ] {
        let mut guest = with_breakpoint(code, DATA + 0x1800, WRITE_OF_FOUR);
        assert_eq!(guest.set(RAX, 1).run_to_handler(), vector::DEBUG);
        assert_eq!(guest.word(DATA + 0x1800), 1);
    }
}

#[test]
fn a_code_breakpoint_faults_once_if_its_handler_sets_rf() {
    let code = code!("2: inc eax; inc ecx; cmp eax, 100; jne 2b");
    let mut guest = with_breakpoint(code, CODE + 2, 0);
    guest.write(
        handler(vector::DEBUG),
        code!("add esi, eax; bts qword ptr [rsp + 16], 16; iretq"),
    );
    assert_eq!([guest.finish().get(RCX), guest.get(RSI)], [100, 5050]);
}

#[test]
fn a_fault_saves_rf_and_a_trap_does_not() {
    let saved_rf = |mut guest: Guest| {
        guest.run_to_handler();
        guest.stack::<3>()[2] & RF
    };
    assert_eq!(saved_rf(Guest::user(code!("ud2"))), RF);
    assert_eq!(saved_rf(Guest::user(code!("int3"))), 0);
    assert_eq!(saved_rf(of_first_revision(Guest::user(code!("ud2")))), 0);
}

#[test]
fn rf_outlasts_a_checkpoint_and_no_instruction() {
    let mut guest = Guest::user(code!("nop; nop"));
    guest.change(|state| state.user.rflags |= RF);
    assert_eq!(guest.cpu.state().user.rflags & RF, RF);
    guest.cpu.run_exactly(1);
    assert_eq!(guest.cpu.state().user.rflags & RF, 0);
}

#[test]
fn only_user_mode_with_ac_and_am_checks_alignment() {
    let code =
        code!("mov eax, [rbx]; push rsi; popfq; mov ax, [rbx + 2]; inc edi; mov eax, [rbx + 2]");
    let prepared = |mut guest: Guest, alignment_mask: u64| {
        guest
            .set(RBX, DATA)
            .set(RSI, AC)
            .change(|state| state.system.cr0 |= alignment_mask << 18);
        guest
    };
    let mut guest = prepared(Guest::user(code), 1);
    assert_eq!((guest.run_to_handler(), guest.get(RDI)), (ALIGNMENT, 1));
    prepared(Guest::user(code), 0).finish();
    prepared(Guest::kernel(code), 1).finish();
    of_first_revision(prepared(Guest::user(code), 1)).finish();
}

#[test]
fn a_wild_address_is_a_stack_fault_only_by_way_of_the_stack() {
    for (code, expected) in [
        (code!("mov rbp, rax; mov eax, [rbp]"), STACK),
        (code!("mov rsp, rax; push rax"), STACK),
        (code!("mov eax, [rsp + rax]"), STACK),
        (code!("mov eax, [rax + rbp]"), vector::PROTECTION),
        (code!("push [rax]"), vector::PROTECTION),
    ] {
        assert_eq!(Guest::user(code).set(RAX, WILD).run_to_handler(), expected);
        let mut first = of_first_revision(Guest::user(code));
        assert_eq!(first.set(RAX, WILD).run_to_handler(), vector::PROTECTION);
    }
}

#[test]
fn a_wild_branch_faults_before_it_is_taken() {
    for code in [
        code!("push rax; jmp rax"),
        code!("push rax; call rax"),
        code!("push rax; ret"),
    ] {
        for hot in [0, u64::MAX] {
            let mut guest = Guest::user(code);
            guest.cpu.compile_after(hot);
            let top = guest.get(RSP);
            assert_eq!(guest.set(RAX, WILD).run_to_handler(), vector::PROTECTION);
            let [_, rip, _, _, rsp] = guest.stack();
            assert_eq!((rip, rsp), (CODE + 1, top - 8));
        }
    }
}

#[test]
fn a_run_can_stop_in_the_shortest_window_for_an_interrupt() {
    for (code, rip) in [
        (code!("2: nop; sti; nop; cli; jmp 2b"), CODE + 3),
        (code!("2: push 0x202; popfq; cli; jmp 2b"), CODE + 6),
    ] {
        let mut guest = Guest::kernel(code);
        // Long enough to be compiled.
        guest.cpu.run_exactly(20_000);
        guest.cpu.set_stops(Stops {
            when_interruptible: true,
            ..Stops::default()
        });
        assert_eq!(guest.cpu.run(1000), Exit::Limit);
        assert!(guest.cpu.is_interruptible());
        assert_eq!(guest.cpu.rip().0, rip);
    }
}

#[test]
fn flags_are_dead_only_if_all_are_replaced_before_one_is_read() {
    for (code, dead) in [
        (code!("mov eax, ebx; jmp 2f; ud2; 2: cmp eax, 1"), true),
        (code!("setl al; cmp eax, 1"), false),
        (code!("dec eax; adc eax, 1"), false),
        (code!("shl eax, cl; ret"), false),
    ] {
        assert_eq!(Guest::user(code).cpu.flags_are_dead(), dead, "{code:x?}");
    }
}
