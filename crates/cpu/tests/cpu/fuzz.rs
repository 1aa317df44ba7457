//! Guests and stored states are untrusted: no bytes and no registers may crash or hang the interpreter.

use crate::{
    case::Generator,
    forms::forms,
    guest::{CODE, DATA, Guest, RAM_SIZE, ROOT, Ring, handler, host_has},
    random::Random,
};
use serde_json::Value;
use tracefan_cpu::{Exit, Model, State};

const ROUNDS: usize = 3000;

/// Replaces about one in `rarity` of the numbers, as a damaged file would.
fn damage(value: &mut Value, rarity: u64, random: &mut Random) {
    match value {
        Value::Array(items) => items
            .iter_mut()
            .for_each(|item| damage(item, rarity, random)),
        Value::Object(fields) => {
            for (name, field) in fields {
                let bits = match name.as_str() {
                    "vectors" | "selectors" | "exponents" | "occupied" | "running" => 8,
                    "control" | "status" | "selector" => 16,
                    "mxcsr" | "limit" => 32,
                    _ => 64,
                };
                damage(field, rarity, random);
                narrow(field, u64::MAX >> (64 - bits));
            }
        }
        _ if random.one_in(rarity) => *value = random.integer().into(),
        _ => {}
    }
}

fn narrow(value: &mut Value, mask: u64) {
    match value {
        Value::Array(items) => items.iter_mut().for_each(|item| narrow(item, mask)),
        Value::Number(number) => *value = (number.as_u64().unwrap() & mask).into(),
        _ => {}
    }
}

fn random_state(start: &State, random: &mut Random) -> State {
    let mut state = start.clone();
    // Addresses that hit something: data, code, the tables, or a device.
    state.user.gpr.fill_with(|| {
        random.pick(&[DATA, CODE, ROOT, RAM_SIZE - 0x1000, 0]) + random.below(0x2000)
    });
    let mut stored = serde_json::to_value(&state).unwrap();
    damage(&mut stored["user"]["fpu"], 2, random);
    damage(&mut stored, random.pick(&[8, 40, 1000]), random);
    serde_json::from_value(stored).unwrap()
}

/// Runs a little, and skips ahead whenever the code has faulted. Gives the instructions that completed.
fn exercise(guest: &mut Guest, state: &State, random: &mut Random) -> u64 {
    guest.cpu.set_state(state);
    for _ in 0..30 {
        let before = guest.cpu.steps();
        let steps = 1 + random.below(60);
        match guest.cpu.run_exactly(steps) {
            Exit::Limit => assert_eq!(guest.cpu.steps(), before + steps),
            Exit::Input(_) => guest.cpu.answer(random.integer()),
            Exit::Output(_) | Exit::Breakpoint | Exit::Pause => {
                guest.cpu.interrupt(random.bits() as u8)
            }
            Exit::Halt | Exit::Shutdown | Exit::Unsupported(_) => {
                let mut state = state.clone();
                state.user.rip = CODE + random.below(0x2000);
                guest.cpu.set_state(&state);
            }
        }
        assert!(guest.cpu.steps() <= before + steps);
    }
    guest.cpu.instructions()
}

fn survives(ring: Ring) {
    let model = if host_has(Model::V3) {
        Model::V3
    } else {
        Model::V2
    };
    let forms = forms(model);
    let mut generator = Generator::new(model, 8 + ring as u64);
    // Random bytes seldom form the longer instructions, so valid ones are mixed in.
    let mut pool = Vec::new();
    while pool.len() < 1 << 16 {
        let form = generator.random.pick(&forms);
        pool.extend(generator.case(form).instruction_bytes());
        pool.extend(
            &generator.random.bits().to_le_bytes()[..generator.random.pick(&[0, 0, 0, 1, 8])],
        );
    }
    let random = &mut generator.random;
    let mut completed = 0;
    for round in 0..ROUNDS {
        let mut guest = Guest::new(model, ring);
        guest.write(
            CODE,
            &pool[random.below(pool.len() as u64 - 0x2000) as usize..][..0x2000],
        );
        for _ in 0..random.below(4) {
            guest.set_word(
                ROOT + (random.below(handler(0) - ROOT) & random.pick(&[!7, !0xfff])),
                random.integer(),
            );
        }
        if round % 2 == 0 {
            guest
                .cpu
                .start_tracing(tracefan_cpu::trace::Detail::Accesses);
        }
        let state = random_state(&guest.cpu.state(), random);
        completed += exercise(&mut guest, &state, random);
    }
    assert!(
        completed > 5 * ROUNDS as u64,
        "only {completed} instructions ran"
    );
}

#[test]
fn random_kernels_keep_to_their_steps() {
    survives(Ring::Kernel);
}

#[test]
fn random_programs_keep_to_their_steps() {
    survives(Ring::User);
}
