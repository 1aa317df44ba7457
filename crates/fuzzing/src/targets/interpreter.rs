//! The interpreter and the block compiler, each as the other's oracle.

use crate::{
    choices::Choices,
    forge::{decode, encode},
    guest::{self, CODE, DATA, DEVICE, HANDLER, RAM_BYTES, ROOT},
};
use iced_x86::{Decoder, DecoderOptions};
use tracefan_cpu::{ARITHMETIC_FLAGS, Cpu, Exit, Model, PAGE_SIZE, Physical, State, trace::Detail};

const HLT: u8 = 0xf4;
const JMP: u8 = 0xe9;
const FIRST_JCC: u8 = 0x80;
/// Random bytes would seldom reach the longer opcodes.
#[rustfmt::skip]
const ESCAPES: [&[u8]; 42] = [
    &[], &[], &[], &[0x48], &[0x48], &[0x66], &[0xf3], &[0x0f], &[0x48, 0x0f], &[0x66, 0x0f], &[0xf3, 0x0f],
    &[0x66, 0x0f, 0x38], &[0x66, 0x0f, 0x3a], &[0xc5], &[0xc4, 0xe2], &[0xc4, 0xe3],
    &[0xf2, 0x0f], &[0x65, 0x48], &[0x67], &[0xd8], &[0xd9], &[0xdb], &[0xdd], &[0xde],
    &[0xf3, 0xa4], &[0xf3, 0x48, 0xa5], &[0xf3, 0x48, 0xab],
    &[0x48, 0x39], &[0x83], &[0x85], &[0x8b], &[0x48, 0x8b, 0x44, 0x24], &[0x50], &[0x5b], &[0x48, 0x83, 0xec],
    &[0x0f, 0x84, 0, 0, 0, 0], &[0x48, 0x0f, 0xad], &[0x66, 0x0f, 0x3a, 0x61], &[0x8c], &[0x0f, 0x20],
    &[0x48, 0x8b, 0x43], &[0x48, 0x01, 0x53],
];

/// A loop of mostly valid instructions, and where in it each starts.
fn program(choices: &mut Choices) -> (Vec<u8>, Vec<u64>) {
    let mut code = Vec::new();
    let mut starts = Vec::new();
    // A short loop of one kind of vector instructions is compiled in a way of its own.
    let only_escape = choices.one_in(4).then(|| choices.pick(&ESCAPES));
    let most = if only_escape.is_some() { 8 } else { 64 };
    for _ in 0..=choices.below(most) {
        let escape = only_escape.unwrap_or_else(|| choices.pick(&ESCAPES));
        let bytes = [escape, &choices.any::<[u8; 11]>()].concat();
        let instruction = Decoder::new(64, &bytes, DecoderOptions::NONE).decode();
        starts.push(code.len() as u64);
        if !instruction.is_invalid() || choices.one_in(32) {
            code.extend(&bytes[..instruction.len()]);
        }
    }
    if choices.one_in(2) {
        code.extend([0x0f, FIRST_JCC + choices.below(16) as u8]);
        code.extend((-4 - code.len() as i32).to_le_bytes());
    }
    code.push(JMP);
    code.extend((-4 - code.len() as i32).to_le_bytes());
    (code, starts)
}

fn state(model: Model, choices: &mut Choices) -> State {
    let mut state = guest::state(model, choices.any());
    state.user.gpr.fill_with(|| match choices.below(8) {
        0..4 => DATA + choices.below(256) as u64 * 32,
        // Accesses that share a look-up then lie on both sides of a page border.
        4 => DATA + PAGE_SIZE as u64 - 32 + choices.below(8) as u64 * 8,
        5 => choices.pick(&[CODE, DEVICE, ROOT, DATA - 4, 1 << 63, 0xc000_0100]),
        _ => choices.number(),
    });
    state.user.rflags ^= u64::from(choices.any::<u16>())
        & if choices.one_in(8) {
            !0
        } else {
            ARITHMETIC_FLAGS
        };
    if choices.one_in(4) {
        // A checkpoint can hold states that no instruction leads to.
        let mut stored = encode(&state);
        for _ in 0..=choices.below(4) {
            choices.edit(&mut stored);
        }
        stored.resize(stored.len() + 64, 0);
        return decode(&mut &stored[..]).unwrap_or(state);
    }
    state
}

/// Runs both CPUs alike. Says whether they can go on.
fn advance(cpus: &mut [Box<Cpu>; 2], choices: &mut Choices) -> bool {
    let steps = 1 + choices.below(256) as u64;
    let [interpreted, compiled] = cpus.each_mut().map(|cpu| {
        let end = cpu.steps() + steps;
        let exit = cpu.run_exactly(steps);
        assert!(
            cpu.steps() == end || cpu.steps() < end && exit != Exit::Limit,
            "{exit:?} at the wrong step"
        );
        let trace = cpu.expanded_trace();
        cpu.drain_trace(|_| {});
        (
            exit,
            cpu.state(),
            cpu.steps(),
            cpu.instructions(),
            trace.records,
            trace.accesses,
        )
    });
    assert_eq!(interpreted, compiled);
    match interpreted.0 {
        Exit::Input(_) => {
            let value = choices.number();
            for cpu in cpus.iter_mut() {
                cpu.answer(value);
            }
        }
        Exit::Limit if cpus[0].is_interruptible() && choices.one_in(8) => {
            let vector = choices.any();
            for cpu in cpus.iter_mut() {
                cpu.interrupt(vector);
            }
        }
        Exit::Limit | Exit::Output(_) => {}
        _ => return false,
    }
    true
}

/// Runs any code from any state, once only interpreted and once compiled as soon as it is hot. Both must keep to
/// their steps, and agree in registers, memory and trace.
pub fn interpreter(data: &[u8]) -> bool {
    let choices = &mut Choices::new(data);
    let model = if Model::V3.runs_on_this_host() && !choices.one_in(4) {
        Model::V3
    } else {
        Model::V2
    };
    let detail = choices.pick(&[None, Some(Detail::Accesses), Some(Detail::Compact)]);
    let hot = choices.below(3) as u64;
    let start = CODE - choices.below(64) as u64;
    let (code, starts) = program(choices);
    let values: Vec<_> = (0..8)
        .flat_map(|_| choices.number().to_le_bytes())
        .collect();
    let mut cpus = [u64::MAX, hot].map(|entries| {
        let mut cpu = guest::cpu(model);
        cpu.compile_after(entries);
        if let Some(detail) = detail {
            cpu.start_tracing(detail);
        }
        for (address, bytes) in [
            (start, &code),
            (HANDLER, &vec![HLT]),
            (DATA, &values.repeat(128)),
        ] {
            assert!(cpu.write_physical(Physical(address), bytes));
        }
        cpu
    });
    for _ in 0..=choices.below(16) {
        let mut state = state(model, choices);
        // Memory repeats, so the code may run at several addresses.
        let entry = start + choices.pick(&starts) + choices.pick(&[0, 0, 0, RAM_BYTES]);
        state.user.rip = entry;
        for cpu in &mut cpus {
            cpu.set_state(&state);
        }
        for _ in 0..12 {
            if !advance(&mut cpus, choices) {
                state.user.rip = choices.pick(&[entry, start]);
                for cpu in &mut cpus {
                    cpu.set_state(&state);
                }
            }
        }
    }
    assert!(
        guest::memory(&cpus[0]) == guest::memory(&cpus[1]),
        "memory differs"
    );
    cpus[1].compiled_bytes() > 0 && cpus[1].instructions() > 100
}
