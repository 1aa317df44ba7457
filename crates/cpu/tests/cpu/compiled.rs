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
    trace::{Access, Detail, Record},
};

/// Each instruction gets a slot of its own, so that any slot is a target for branches.
const SLOT: u64 = 16;
const SLOTS: u64 = 40;
const PROGRAMS: u64 = 3000;
const NOT_ZERO: u64 = 5;
const INT3: u8 = 0xcc;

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
                Rol | Ror | Shl | Sal | Shr | Sar | Shlx | Shrx | Sarx | Rorx | Rcl | Shld | Shrd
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
            (Register::RIP, DATA + 4096),
            (Register::R15D, 0),
        ]);
        let index = match base {
            Register::RIP => Register::None,
            Register::R15D => Register::R14D,
            _ => Register::R14,
        };
        instruction.set_segment_prefix(random.pick(&[
            Register::None,
            Register::None,
            Register::GS,
        ]));
        instruction.set_memory_base(base);
        instruction.set_memory_index(random.pick(&[Register::None, index]));
        instruction.set_memory_index_scale(random.pick(&[1, 2, 4, 8]));
        instruction.set_memory_displacement64(
            offset.wrapping_add(random.around_zero(200) & random.pick(&[!0, !31])),
        );
        instruction.set_memory_displ_size(if base == Register::R15D { 4 } else { 8 });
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
    state.gpr[RSP] = DATA + 4096;
    state.gpr[14] = random.below(64);
    state.gpr[15] = DATA + 4096;
    if random.one_in(2) {
        // So that divisions and `leave` do not always fault.
        state.gpr[RDX] = random.pick(&[0, u64::MAX]);
        state.gpr[RBP] = DATA + 4000;
    }
    state.rflags |= random.bits() & ARITHMETIC_FLAGS;
    state.gs_base = 32 * random.below(4);
    state.fpu = random.fpu(model);
    state.rip = slot(random);
    state
}

pub fn best_model() -> Model {
    if Model::V3.runs_on_this_host() {
        Model::V3
    } else {
        Model::V2
    }
}

/// One that never compiles, and one that compiles at once.
pub fn pair(model: Model, detail: Option<Detail>) -> [Guest; 2] {
    [u64::MAX, 0].map(|entries| {
        let mut guest = Guest::new(model, Ring::User);
        guest.cpu.compile_after(entries);
        if let Some(detail) = detail {
            guest.cpu.start_tracing(detail);
        }
        guest
    })
}

pub fn take_trace(guest: &mut Guest) -> (Vec<Record>, Vec<Access>) {
    let trace = guest.cpu.expanded_trace();
    let promised = guest
        .cpu
        .drain_trace(|batch| batch.buffer.expanded_records());
    assert_eq!(trace.records.len(), promised);
    (trace.records, trace.accesses)
}

fn compare(detail: Option<Detail>, seed: u64) {
    compare_programs(&groups(best_model()), pair(best_model(), detail), seed);
}

fn compare_programs(groups: &[Vec<Form>], mut guests: [Guest; 2], seed: u64) {
    let model = best_model();
    let ring = if guests[0].cpu.in_user_mode() {
        Ring::User
    } else {
        Ring::Kernel
    };
    let mut random = Random::new(seed);
    for _ in 0..PROGRAMS {
        let code = program(groups, &mut random);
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
            let start = registers(model, &mut random);
            let steps = 1 + random.below(300);
            let [interpreted, compiled] = guests.each_mut().map(|guest| {
                guest.cpu.set_user_state(&start);
                let exit = guest.cpu.run_exactly(steps);
                let trace = take_trace(guest);
                let ending = (exit, guest.cpu.state(), guest.cpu.steps(), trace);
                if !matches!(ending.0, Exit::Limit | Exit::Input(Input::KernelEntry)) {
                    guest.cpu.set_state(&initial_state(model, ring));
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
    compare(None, 0);
}

#[test]
fn random_programs_leave_the_same_trace() {
    compare(Some(Detail::Accesses), 1);
}

#[test]
fn random_programs_leave_a_compact_trace_that_says_the_same() {
    compare(Some(Detail::Compact), 7);
}

/// Such code has long fragments, whose flags are deferred past moves and branches.
#[test]
fn random_programs_of_comparisons_moves_and_branches_run_alike() {
    let groups = [
        forms_of(&[Cmp, Test, Add, Sub, And, Xor]),
        forms_of(&[Mov, Movzx, Lea, Push, Pop, Cmovl, Setbe]),
        forms_of(&[Mov, Jo, Jb, Je, Js, Jp, Jl]),
    ];
    let details = [None, None, Some(Detail::Accesses), Some(Detail::Compact)];
    for (entries, detail) in (0..).zip(details) {
        let mut guests = pair(best_model(), detail);
        guests[1].cpu.compile_after(entries);
        compare_programs(&groups, guests, 20 + entries);
    }
}

/// The kernel's hot blocks become superblocks, which follow the branches as they went at first.
#[test]
fn random_programs_of_the_kernel_run_alike() {
    let groups = [
        forms_of(&[Cmp, Test, Add, Sub, And, Xor]),
        forms_of(&[Mov, Movzx, Lea, Push, Pop, Cmovl, Setbe]),
        forms_of(&[Jmp, Jo, Jb, Je, Js, Jp, Jl]),
        forms_of(&[Jae, Jne, Jge, Call, Xchg, Rcl]),
    ];
    for entries in 0..4 {
        let guests = [u64::MAX, entries].map(|entries| {
            let mut guest = Guest::new(best_model(), Ring::Kernel);
            guest.cpu.compile_after(entries);
            guest
        });
        compare_programs(&groups, guests, 30 + entries);
    }
}

/// A loop around `form`, twice, and others that may use what it has left in the host's registers.
fn loop_around(form: Form, others: &[Form], random: &mut Random) -> Vec<u8> {
    let mut code = Vec::new();
    for form in [form, random.pick(others), form, random.pick(others)] {
        let mut instruction = form.instruction(random);
        aim(&mut instruction, random);
        code.extend(encode(&instruction, CODE + code.len() as u64).unwrap_or_default());
    }
    code.extend([0xeb, (code.len() as u8 + 2).wrapping_neg()]);
    code
}

/// Only the second round of a loop is sure to find the units ready, and so to stay in host code.
fn compare_loops(ring: Ring, wanted: &[Form], others: &[Form], cases: usize) {
    let model = best_model();
    let mut random = Random::new(ring as u64 + 2);
    for detail in [None, Some(Detail::Accesses), Some(Detail::Compact)] {
        let mut guests = pair(model, detail);
        for &form in wanted.iter().cycle().take(cases * wanted.len()) {
            let code = loop_around(form, others, &mut random);
            let data = random.bytes(1024);
            let mut start = initial_state(model, ring);
            start.user = UserState {
                rip: CODE,
                ..registers(model, &mut random)
            };
            start.system.kernel_gs_base = 64;
            // Blocks follow one another in host code only while many steps are left.
            let steps = random.pick(&[5, 60]) + random.below(20);
            let [interpreted, compiled] = guests.each_mut().map(|guest| {
                guest.write(CODE, &code);
                guest.write(DATA + 4096 - 512, &data);
                guest.cpu.set_state(&start);
                let exit = guest.cpu.run_exactly(steps);
                let trace = take_trace(guest);
                (
                    exit,
                    guest.cpu.state(),
                    guest.cpu.steps(),
                    guest.cpu.is_interruptible(),
                    trace,
                )
            });
            assert_eq!(compiled, interpreted, "from {start:x?} in {code:02x?}");
            assert!(
                guests[0].data() == guests[1].data(),
                "memory differs after {code:02x?}"
            );
        }
    }
}

fn forms_of(mnemonics: &[iced_x86::Mnemonic]) -> Vec<Form> {
    let mut all = forms(best_model());
    all.retain(|form| mnemonics.contains(&form.code.mnemonic()));
    all
}

#[test]
fn every_form_runs_alike_in_a_loop() {
    let others = forms_of(&[
        Adc, Cmovl, Setp, Add, Paddq, Vpaddq, Movaps, Vmovaps, Vzeroupper, Fxch, Fnstsw,
    ]);
    compare_loops(Ring::User, &forms(best_model()), &others, 16);
}

/// A counted loop of some of `forms`, whose memory operands walk out of the data. It may have a second way out.
fn walking_loop(forms: &[Form], random: &mut Random) -> Vec<u8> {
    const ADVANCE_R15: [u8; 3] = [0x49, 0x83, 0xc7];
    // `dec` and `sub`. Only the flags of the second can be worked out again.
    const COUNT_DOWN_R12: [&[u8]; 2] = [&[0x49, 0xff, 0xcc], &[0x49, 0x83, 0xec, 1]];
    let mut code = Vec::new();
    let add_some = |code: &mut Vec<u8>, random: &mut Random| {
        for _ in 0..random.below(4) {
            let mut instruction = random.pick(forms).instruction(random);
            aim(&mut instruction, random);
            code.extend(encode(&instruction, CODE + code.len() as u64).unwrap_or_default());
        }
    };
    let branch = |code: &mut Vec<u8>, condition: u64, target: i32| {
        let distance = target - (code.len() as i32 + 6);
        code.extend([0x0f, 0x80 + condition as u8]);
        code.extend(distance.to_le_bytes());
    };
    add_some(&mut code, random);
    code.extend(ADVANCE_R15);
    code.push(random.pick(&[0, 8, 32, 96]));
    if random.one_in(3) {
        branch(&mut code, random.below(16), 400);
    }
    add_some(&mut code, random);
    code.extend(random.pick(&COUNT_DOWN_R12));
    branch(&mut code, NOT_ZERO, 0);
    add_some(&mut code, random);
    code.resize(512, INT3);
    code
}

#[test]
fn vector_registers_and_flags_are_right_on_every_way_out_of_a_loop() {
    let model = best_model();
    let sse = forms_of(&[
        Movaps, Movups, Movsd, Addpd, Mulsd, Paddq, Pxor, Movq, Ucomisd,
    ]);
    let avx = forms_of(&[Vmovaps, Vmovups, Vaddpd, Vpaddq, Vfmadd231pd, Vpxor, Vmovq]);
    let mixed = [&sse[..], &avx, &forms_of(&[Vzeroupper, Cvtpi2ps, Add])].concat();
    let integer = forms_of(&[Mov, Movzx, Lea, Cmp, Add, Cmovb, Setl]);
    let mut families = vec![sse, avx, mixed, integer];
    families.retain(|forms| !forms.is_empty());
    let mut random = Random::new(13);
    for detail in [None, Some(Detail::Accesses), Some(Detail::Compact)] {
        let mut guests = pair(model, detail);
        for forms in families.iter().cycle().take(2 * PROGRAMS as usize) {
            let code = walking_loop(forms, &mut random);
            let data = random.bytes(AREA_SIZE);
            let mut start = initial_state(model, Ring::User);
            start.user = UserState {
                rip: CODE,
                ..registers(model, &mut random)
            };
            start.user.gpr[12] = 1 + random.below(100);
            start.user.gpr[14] = 32 * random.below(2);
            let steps = 50 + random.below(900);
            let [interpreted, compiled] = guests.each_mut().map(|guest| {
                guest.write(CODE, &code);
                guest.write(DATA, &data);
                guest.cpu.set_state(&start);
                let exit = guest.cpu.run_exactly(steps);
                let trace = take_trace(guest);
                (exit, guest.cpu.state(), guest.cpu.steps(), trace)
            });
            assert_eq!(compiled, interpreted, "from {start:x?} in {code:02x?}");
            assert!(
                guests[0].data() == guests[1].data(),
                "memory differs after {code:02x?}"
            );
        }
    }
}

#[test]
fn the_kernels_own_forms_run_alike_in_a_loop() {
    let wanted = forms_of(&[Cli, Sti, Pushfq, Swapgs]);
    let others = [&wanted[..], &forms_of(&[Add, And, Shl, Bts, Imul, Stc])].concat();
    compare_loops(Ring::Kernel, &wanted, &others, 1000);
}

#[test]
fn the_kernels_reads_and_writes_of_system_registers_run_alike() {
    use crate::guest::code;
    use tracefan_cpu::gpr::{RAX, RCX};
    const FS_BASE: u64 = 0xc000_0100;
    let code = code!(
        "2: mov rbx, cr3; mov r9, cr4; mov r10, cr2; mov si, cs; mov r11d, ss; mov [r15], cs; invlpg [rdi]",
        "wrmsr; add eax, 8; jmp 2b",
    );
    for (index, high) in [
        (FS_BASE, 0x7fff),
        (FS_BASE, 0x8000),
        (FS_BASE, 0xffff_8000),
        (FS_BASE + 2, 1),
    ] {
        let [interpreted, compiled] = pair(best_model(), None).map(|mut guest| {
            guest.write(CODE, code);
            guest.change(|state| {
                *state = initial_state(best_model(), Ring::Kernel);
                state.system.cr2 = 77;
                state.user.gpr.fill(u64::MAX);
            });
            guest.set(RSP, DATA + 4096).set(15, DATA).set(RAX, 5 << 32);
            guest.set(RCX, 1 << 32 | index).set(RDX, 3 << 32 | high);
            (guest.cpu.run_exactly(500), guest.cpu.state(), guest.data())
        });
        assert_eq!(compiled, interpreted, "{index:#x} {high:#x}");
    }
}

#[test]
fn repeated_copies_and_fills_run_alike() {
    use crate::guest::code;
    use tracefan_cpu::gpr::{RAX, RCX, RDI, RSI};
    const DIRECTION: u64 = 1 << 10;
    let programs: [&[u8]; 7] = [
        code!("2: rep movsb; mov cl, 3; jmp 2b"),
        code!("2: rep movsq; mov cl, 3; jmp 2b"),
        code!("2: rep stosb; mov cl, 3; jmp 2b"),
        code!("2: rep stosq; mov cl, 3; jmp 2b"),
        code!("2: repne stosq; rep movsb; jmp 2b"),
        code!("2: .byte 0x65; rep movsb; jmp 2b"),
        code!("2: .byte 0x67; rep stosb; jmp 2b"),
    ];
    let model = best_model();
    let mut random = Random::new(11);
    let mut guests = pair(model, None);
    let data = random.bytes(AREA_SIZE);
    for code in programs {
        for guest in &mut guests {
            guest.write(CODE, code);
        }
        for _ in 0..1500 {
            let mut start = registers(model, &mut random);
            start.rip = CODE;
            start.rflags |= if random.one_in(8) { DIRECTION } else { 0 };
            let reach = random.pick(&[8, 100, 3000]);
            start.gpr[RSI] = (DATA + 4096).wrapping_add(random.around_zero(reach));
            start.gpr[RDI] = (DATA + 4096).wrapping_add(random.around_zero(reach));
            let most = random.pick(&[2, 20, 600, 5000]);
            start.gpr[RCX] = random.below(most) + random.pick(&[0, 0, 0, 0, 1 << 32, 1 << 61]);
            start.gpr[RAX] = random.bits();
            let [interpreted, compiled] = guests.each_mut().map(|guest| {
                guest.write(DATA, &data);
                guest.cpu.set_user_state(&start);
                let exit = guest.cpu.run_exactly(7);
                (exit, guest.cpu.state(), guest.cpu.instructions())
            });
            assert_eq!(compiled, interpreted, "from {start:x?} in {code:02x?}");
            assert!(
                guests[0].data() == guests[1].data(),
                "from {start:x?} in {code:02x?}"
            );
        }
    }
    assert!(guests[1].cpu.compiled_bytes() > 0);
}

#[test]
fn an_exchange_of_a_pair_that_succeeds_runs_alike() {
    let code = crate::guest::code!(
        "2: cmpxchg16b [rsi]; setz dil; mov rax, rbx; mov rdx, rcx; inc rbx; add ecx, edi; jmp 2b"
    );
    let [interpreted, compiled] = pair(best_model(), None).map(|mut guest| {
        guest.write(CODE, code);
        guest.set(tracefan_cpu::gpr::RSI, DATA).cpu.run_exactly(700);
        (guest.cpu.state(), guest.word(DATA), guest.word(DATA + 8))
    });
    assert_eq!(compiled, interpreted);
    assert_eq!((compiled.1, compiled.2), (99, 99));
}
