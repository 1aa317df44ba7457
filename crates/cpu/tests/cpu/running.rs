//! Step counts, breakpoints, and the exits to the machine.

use crate::guest::{CODE, DATA, Guest, RAM_SIZE, code};
use tracefan_cpu::{Exit, Input, Output, Physical, Virtual, gpr::*};

fn counting_loop() -> Guest {
    Guest::user(code!("2: inc rax; nop; cmp rax, -1; jne 2b"))
}

#[test]
fn run_exactly_stops_at_any_step() {
    for steps in (0..60).chain([1023, 1024, 1025, 5001]) {
        let mut guest = counting_loop();
        assert_eq!(guest.cpu.run_exactly(steps), Exit::Limit);
        assert_eq!(
            (guest.cpu.steps(), guest.get(RAX)),
            (steps, steps.div_ceil(4))
        );
    }
}

#[test]
fn the_state_does_not_depend_on_where_runs_stop() {
    let code = code!(
        "2: lea rdi, [rbx + 0xff0]; mov ecx, 40; rep stosb; call 3f; add eax, 3; jmp 2b",
        "3: cvtsi2sd xmm0, eax; sqrtsd xmm1, xmm0; ret",
    );
    let states = [1, 7, 50, 700].map(|stride| {
        let mut guest = Guest::user(code);
        guest.set(RBX, DATA);
        for _ in 0..700 / stride {
            assert_eq!(guest.cpu.run_exactly(stride), Exit::Limit);
        }
        (guest.cpu.state(), guest.cpu.instructions(), guest.data())
    });
    assert!(states.iter().all(|state| *state == states[0]));
}

#[test]
fn a_repeated_instruction_takes_a_step_for_each_page() {
    let mut guest = Guest::kernel(code!("rep stosb; hlt"));
    assert_eq!(
        guest.set(RDI, DATA + 0xf00).set(RCX, 0x200).run(),
        Exit::Halt
    );
    assert_eq!((guest.cpu.steps(), guest.cpu.instructions()), (3, 2));
}

#[test]
fn a_breakpoint_stops_each_round_of_a_chained_loop() {
    let mut guest = counting_loop();
    guest.cpu.run_exactly(401);
    guest.cpu.set_breakpoint(Some(Virtual(CODE)));
    for round in 101..105 {
        assert_eq!(
            (guest.run(), guest.cpu.rip().0, guest.get(RAX)),
            (Exit::Breakpoint, CODE, round)
        );
    }
}

#[test]
fn a_removed_breakpoint_stops_nothing() {
    let mut guest = counting_loop();
    guest.cpu.set_breakpoint(Some(Virtual(CODE)));
    assert_eq!(guest.run(), Exit::Breakpoint);
    guest.cpu.set_breakpoint(None);
    assert_eq!(guest.run(), Exit::Limit);
}

#[test]
fn each_input_waits_for_its_own_answer() {
    let mut guest = Guest::kernel(code!("in al, 0x60; mov ecx, eax; mov esi, [rbx]; rdtsc"));
    guest.set(RBX, RAM_SIZE);
    let inputs = [
        Input::Port {
            port: 0x60,
            size: 1,
        },
        Input::Mmio {
            address: Physical(RAM_SIZE),
            size: 4,
        },
        Input::Time,
    ];
    for (input, answer) in inputs.into_iter().zip([1, 2, 4 << 32 | 3]) {
        assert_eq!(guest.run(), Exit::Input(input));
        guest.cpu.answer(answer);
    }
    guest.finish();
    assert_eq!(
        [RCX, RSI, RAX, RDX].map(|register| guest.get(register)),
        [1, 2, 3, 4]
    );
}

#[test]
fn outputs_leave_in_order() {
    let mut guest = Guest::kernel(code!("mov al, 5; out 0x80, al; mov word ptr [rbx], 6"));
    assert_eq!(
        guest.set(RBX, RAM_SIZE).run(),
        Exit::Output(Output::Port {
            port: 0x80,
            size: 1,
            value: 5
        })
    );
    assert_eq!(
        guest.run(),
        Exit::Output(Output::Mmio {
            address: Physical(RAM_SIZE),
            size: 2,
            value: 6
        })
    );
}
