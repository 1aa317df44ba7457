//! What each model has, what it lacks, and what must not run natively.

use crate::{
    case::Generator,
    forms::{Form, START, forms},
    guest::{CODE, Guest, Ring, code, handler, host_has, initial_state, vector},
};
use iced_x86::{Decoder, DecoderOptions, Mnemonic::*};
use std::collections::BTreeSet;
use tracefan_cpu::{Exit, Model, State, is_hazard};

/// Whether the kernel gets to run the form, with some operands, without #UD or a complaint.
fn runs(guest: &mut Guest, generator: &mut Generator, form: Form) -> bool {
    (0..8).any(|_| {
        let case = generator.case(form);
        guest.write(CODE, &case.code);
        let mut state = State {
            user: case.state,
            ..initial_state(guest.cpu.model(), Ring::Kernel)
        };
        state.user.rip = START;
        state.user.gpr[tracefan_cpu::gpr::RSP] = crate::guest::KERNEL_STACK;
        guest.cpu.set_state(&state);
        !matches!(guest.cpu.run_exactly(1), Exit::Unsupported(_))
            && guest.cpu.rip().0 != handler(vector::INVALID_OPCODE)
    })
}

#[test]
fn every_instruction_of_a_model_runs_or_is_listed() {
    let undefined = [Ud0, Ud1, Ud2];
    // String port I/O, and the return to 32-bit code.
    let left_out = [Insb, Insw, Insd, Outsb, Outsw, Outsd, Sysret];
    for model in [Model::V2, Model::V3]
        .into_iter()
        .filter(|&model| host_has(model))
    {
        let mut guest = Guest::new(model, Ring::Kernel);
        let mut generator = Generator::new(model, 4);
        let missing = forms(model)
            .into_iter()
            .filter(|&form| !runs(&mut guest, &mut generator, form));
        let missing: BTreeSet<_> = missing.map(|form| form.code.mnemonic()).collect();
        assert_eq!(missing, undefined.into_iter().chain(left_out).collect());
    }
}

#[test]
fn v2_refuses_what_v3_adds() {
    let mut guest = Guest::new(Model::V2, Ring::Kernel);
    let mut generator = Generator::new(Model::V2, 5);
    let old: BTreeSet<_> = forms(Model::V2).into_iter().map(|form| form.code).collect();
    let added = forms(Model::V3)
        .into_iter()
        .filter(|form| !old.contains(&form.code));
    let accepted: BTreeSet<_> = added
        .filter(|&form| runs(&mut guest, &mut generator, form))
        .map(|form| form.code.mnemonic())
        .collect();
    // Hosts run `rep bsf` and `rep bsr` as these, whatever CPUID says.
    assert_eq!(accepted, [Lzcnt, Tzcnt].into());
}

fn hazards(code: &[u8], model: Model) -> Vec<bool> {
    Decoder::new(64, code, DecoderOptions::NONE)
        .iter()
        .map(|instruction| is_hazard(&instruction, model))
        .collect()
}

#[test]
fn instructions_that_show_the_host_are_hazards() {
    let code = code!(
        "cpuid; rdrand eax; pushfq; mov eax, cs; fnstenv [rax]; fxrstor [rax]; xsavec [rax]",
        "fsin; shld ax, bx, cl; vpgatherdd xmm0, [rax + xmm1], xmm2; vaesenc ymm0, ymm1, ymm2; vaddps zmm0, zmm1, zmm2",
    );
    assert_eq!(hazards(code, Model::V3), [true; 12]);
}

#[test]
fn ordinary_instructions_are_no_hazards() {
    let code = code!(
        "endbr64; shld eax, ebx, cl; tzcnt eax, ebx; fsqrt; fldcw [rax]; ldmxcsr [rax]; addps xmm0, xmm1"
    );
    assert_eq!(hazards(code, Model::V2), [false; 7]);
}

#[test]
fn an_instruction_is_a_hazard_only_on_a_model_that_lacks_it() {
    let code = code!("vaddps ymm0, ymm1, ymm2");
    assert_eq!(
        [Model::V2, Model::V3].map(|model| hazards(code, model)),
        [[true], [false]]
    );
}
