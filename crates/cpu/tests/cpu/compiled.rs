//! Compiled blocks do exactly what interpreted ones do, down to the undefined flags and the trace.

use crate::{
    forms::{Form, encode, forms},
    guest::{AREA_SIZE, CODE, DATA, Guest, Ring, initial_state},
    random::Random,
};
use iced_x86::{Instruction, Mnemonic::*, OpKind, Register};
use tracefan_cpu::{
    ARITHMETIC_FLAGS, Exit, Input, Model, UserState,
    gpr::{RBP, RDX, RSP},
};

/// Each instruction gets a slot of its own, so that any slot is a target for branches.
const SLOT: u64 = 16;
const SLOTS: u64 = 40;
const PROGRAMS: u64 = 3000;

/// The forms in groups, so that the many that compute do not crowd out those that read flags or branch.
fn groups(model: Model) -> Vec<Vec<Form>> {
    let all = forms(model);
    let group = |wanted: &dyn Fn(iced_x86::Code) -> bool| {
        all.iter()
            .copied()
            .filter(|form| wanted(form.code))
            .collect()
    };
    vec![
        group(&|code| {
            matches!(
                code.mnemonic(),
                Add | Or | Adc | Sbb | And | Sub | Xor | Cmp | Test
            )
        }),
        group(&|code| {
            matches!(
                code.mnemonic(),
                Inc | Dec | Neg | Not | Imul | Mul | Bswap | Stc | Sahf | Cwde | Cdqe | Cdq | Cqo
            )
        }),
        group(&|code| {
            matches!(
                code.mnemonic(),
                Rol | Ror | Shl | Sal | Shr | Sar | Shlx | Shrx | Sarx | Rorx | Rcl
            )
        }),
        group(&|code| {
            matches!(code.mnemonic(), Mov | Movzx | Movsx | Movsxd | Lea) && !code.is_privileged()
        }),
        group(&|code| {
            code.condition_code() != iced_x86::ConditionCode::None && !code.is_jcc_short_or_near()
        }),
        group(&|code| code.is_jcc_near()),
        group(&|code| {
            matches!(
                code.mnemonic(),
                Div | Idiv | Bt | Bts | Btr | Tzcnt | Leave | Xchg
            )
        }),
        group(&|code| {
            matches!(
                code.mnemonic(),
                Movaps
                    | Movdqu
                    | Movq
                    | Movss
                    | Pxor
                    | Vmovdqa
                    | Vmovups
                    | Vmovd
                    | Vpxor
                    | Vzeroupper
            )
        }),
        group(&|code| {
            matches!(code.mnemonic(), Push | Pop | Call | Ret | Jmp)
                && !code.is_call_far_indirect()
                && !code.is_jmp_far_indirect()
        }),
    ]
}

fn slot(random: &mut Random) -> u64 {
    CODE + SLOT * random.below(SLOTS)
}

/// Most memory operands lie in the data, by way of R14 and R15.
fn aim(instruction: &mut Instruction, random: &mut Random) {
    if instruction.op0_kind() == OpKind::NearBranch64 {
        instruction.set_near_branch64(slot(random));
    }
    if instruction.op_kinds().any(|kind| kind == OpKind::Memory) {
        let (base, offset) = random.pick(&[
            (Register::R15, 0),
            (Register::RSP, 0),
            (Register::None, DATA + 4096),
        ]);
        instruction.set_memory_base(base);
        instruction.set_memory_index(random.pick(&[Register::None, Register::R14]));
        instruction.set_memory_index_scale(random.pick(&[1, 2, 4, 8]));
        instruction.set_memory_displacement64(offset.wrapping_add(random.around_zero(200)));
        instruction.set_memory_displ_size(8);
    }
}

fn program(groups: &[Vec<Form>], random: &mut Random) -> Vec<u8> {
    let mut code = Vec::new();
    while code.len() < (SLOT * SLOTS) as usize {
        let group = &groups[random.below(groups.len() as u64) as usize];
        let mut instruction = random.pick(group).instruction(random);
        aim(&mut instruction, random);
        let Some(bytes) = encode(&instruction, CODE + code.len() as u64) else {
            continue;
        };
        code.extend(&bytes);
        // One `nop` with as many prefixes as fill the slot.
        code.extend(std::iter::repeat_n(0x66, SLOT as usize - 1 - bytes.len()).chain([0x90]));
    }
    code
}

fn registers(model: Model, random: &mut Random) -> UserState {
    let mut state = initial_state(model, Ring::User).user;
    state.gpr = std::array::from_fn(|_| {
        if random.one_in(8) {
            slot(random)
        } else {
            random.integer()
        }
    });
    (state.gpr[RSP], state.gpr[14], state.gpr[15]) = (DATA + 4096, random.below(64), DATA + 4096);
    if random.one_in(2) {
        // So that divisions and `leave` do not always fault.
        (state.gpr[RDX], state.gpr[RBP]) = (random.pick(&[0, u64::MAX]), DATA + 4000);
    }
    state.rflags |= random.bits() & ARITHMETIC_FLAGS;
    state.rip = slot(random);
    state
}

fn compare(traced: bool) {
    let model = if Model::V3.runs_on_this_host() {
        Model::V3
    } else {
        Model::V2
    };
    let (groups, mut random) = (groups(model), Random::new(traced.into()));
    let mut guests = [u64::MAX, 0].map(|entries| {
        let mut guest = Guest::new(model, Ring::User);
        guest.cpu.compile_after(entries);
        if traced {
            guest.cpu.start_tracing();
        }
        guest
    });
    for _ in 0..PROGRAMS {
        let code = program(&groups, &mut random);
        let data: Vec<u8> = (0..AREA_SIZE / 8)
            .flat_map(|_| {
                if random.one_in(2) {
                    slot(&mut random)
                } else {
                    random.integer()
                }
                .to_le_bytes()
            })
            .collect();
        for guest in &mut guests {
            guest.write(CODE, &code);
            guest.write(DATA, &data);
        }
        for _ in 0..8 {
            let (start, steps) = (registers(model, &mut random), 1 + random.below(300));
            let [interpreted, compiled] = guests.each_mut().map(|guest| {
                guest.cpu.set_user_state(&start);
                let exit = guest.cpu.run_exactly(steps);
                let trace = guest.cpu.drain_trace(|batch| {
                    (batch.buffer.records.clone(), batch.buffer.accesses.clone())
                });
                let ending = (exit, guest.cpu.state(), guest.cpu.steps(), trace);
                if !matches!(ending.0, Exit::Limit | Exit::Input(Input::KernelEntry)) {
                    guest.cpu.set_state(&initial_state(model, Ring::User));
                }
                ending
            });
            assert_eq!(compiled, interpreted, "from {start:x?} in {code:02x?}");
        }
        assert!(
            guests[0].data() == guests[1].data(),
            "memory differs after {code:02x?}"
        );
    }
    let [interpreted, compiled] = guests.map(|guest| guest.cpu.compiled_bytes());
    assert!(interpreted == 0 && compiled > 0);
}

#[test]
fn random_programs_run_alike() {
    compare(false);
}

#[test]
fn random_programs_leave_the_same_trace() {
    compare(true);
}
