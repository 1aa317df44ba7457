//! Interrupts, exceptions, system calls, and the ways back.

use crate::guest::{
    AREA_SIZE, CODE, DATA, Guest, IF, KERNEL_STACK, SPARE, USER_CS, USER_SS, code, handler, vector,
};
use tracefan_cpu::{Exit, Input, gpr::*};

const TIMER: u8 = 0x20;

#[test]
fn an_interrupt_saves_user_mode_on_the_kernel_stack() {
    let mut guest = Guest::user(code!("stc; nop"));
    guest.cpu.run_exactly(1);
    guest.cpu.interrupt(TIMER);
    assert_eq!(guest.run_to_handler(), TIMER);
    assert_eq!(guest.get(RSP), KERNEL_STACK - 40);
    assert_eq!(
        guest.stack(),
        [
            CODE + 1,
            USER_CS.into(),
            IF | 3,
            DATA + AREA_SIZE as u64,
            USER_SS.into()
        ]
    );
    assert!(!guest.cpu.in_user_mode() && !guest.cpu.interrupts_enabled());
}

#[test]
fn iret_restores_what_an_interrupt_saved() {
    for mut guest in [
        Guest::user(code!("stc; std")),
        Guest::kernel(code!("stc; sti")),
    ] {
        guest.write(handler(TIMER), code!("clc; cld; iretq"));
        guest.cpu.run_exactly(2);
        let before = guest.cpu.state();
        guest.cpu.interrupt(TIMER);
        guest.cpu.run_exactly(3);
        assert_eq!(guest.cpu.state(), before);
    }
}

#[test]
fn sti_lets_one_more_instruction_run() {
    let mut guest = Guest::kernel(code!("sti; nop"));
    let interruptible = [(); 2].map(|()| {
        guest.cpu.run_exactly(1);
        guest.cpu.is_interruptible()
    });
    assert_eq!(interruptible, [false, true]);
}

#[test]
fn syscall_and_sysret_go_there_and_back() {
    let mut guest = Guest::user(code!("stc; syscall"));
    guest.write(SPARE, code!("pushfq; pop rax; mov ebx, cs; sysretq"));
    guest
        .change(|state| (state.system.lstar, state.system.syscall_mask) = (SPARE, IF))
        .finish();
    assert_eq!(
        [RAX, RBX, RCX, R11].map(|register| guest.get(register)),
        [3, 0x10, CODE + 3, IF | 3]
    );
    assert_eq!(guest.stack(), [CODE + 4, USER_CS.into(), IF | 3]);
}

#[test]
fn every_entry_from_user_mode_is_announced_first() {
    for code in [
        code!("syscall"),
        code!("int3"),
        code!("ud2"),
        code!("pushfq"),
    ] {
        let mut guest = Guest::user(code);
        assert_eq!(
            guest.set(RSP, 0).cpu.run(10),
            Exit::Input(Input::KernelEntry)
        );
        assert!(guest.cpu.in_user_mode());
    }
}

#[test]
fn user_mode_may_not_run_privileged_instructions() {
    for code in [
        code!("hlt"),
        code!("cli"),
        code!("in al, 0x60"),
        code!("mov rax, cr3"),
        code!("mov cr3, rax"),
        code!("mov dr7, rax"),
        code!("wrmsr"),
        code!("swapgs"),
        code!("lidt [rsp - 16]"),
        code!("sysretq"),
        code!("int 0x20"),
    ] {
        let mut guest = Guest::user(code);
        assert_eq!(
            (guest.run_to_handler(), guest.stack::<2>()[1]),
            (vector::PROTECTION, CODE),
            "{code:x?}"
        );
    }
}

#[test]
fn user_mode_cannot_return_into_the_kernel() {
    let code = code!("push 0x18; push 0; push 2; push 0x10; push 0; iretq");
    assert_eq!(Guest::user(code).run_to_handler(), vector::PROTECTION);
}

#[test]
fn the_trap_flag_stops_after_one_instruction() {
    let mut guest = Guest::user(code!("push 0x302; popfq; inc eax; inc eax"));
    assert_eq!((guest.run_to_handler(), guest.get(RAX)), (vector::DEBUG, 1));
}

#[test]
fn an_exception_that_cannot_be_delivered_shuts_down() {
    assert_eq!(
        Guest::kernel(code!("ud2"))
            .change(|state| state.system.idt.limit = 0)
            .run(),
        Exit::Shutdown
    );
}
