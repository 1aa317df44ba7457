//! The system side of the floating-point and vector units, and their state as a value.

use crate::{
    guest::{CODE, DATA, Guest, Ring, code, entry_of, host_has, vector},
    random::Random,
};
use std::{cell::Cell, hint::black_box, rc::Rc};
use tracefan_cpu::{Fpu, Frame, Model, Pager, State, gpr::*};

const EM: u64 = 1 << 2;
const TS: u64 = 1 << 3;
const OSFXSR: u64 = 1 << 9;
const OSXMMEXCPT: u64 = 1 << 10;

/// A V3 guest in user mode with RBX at `DATA`, if the host can run one.
fn v3(code: &[u8]) -> Option<Guest> {
    let mut guest = host_has(Model::V3).then(|| Guest::with_code(Model::V3, Ring::User, code))?;
    guest.set(RBX, DATA);
    Some(guest)
}

#[test]
fn a_unit_that_is_switched_off_faults() {
    use vector::{BREAKPOINT as RUNS, DEVICE_NOT_AVAILABLE as NM, INVALID_OPCODE as UD};
    let switches: [fn(&mut State); 3] = [
        |state| state.system.cr0 |= TS,
        |state| state.system.cr0 |= EM,
        |state| state.system.cr4 &= !OSFXSR,
    ];
    for (code, vectors) in [
        (code!("fld1"), [NM, NM, RUNS]),
        (code!("fwait"), [NM, RUNS, RUNS]),
        (code!("fxsave [rsp - 512]"), [NM, NM, RUNS]),
        (code!("paddb mm0, mm1"), [NM, UD, RUNS]),
        (code!("movaps xmm0, xmm1"), [NM, UD, UD]),
        (code!("addps xmm0, xmm1"), [NM, UD, UD]),
        (code!("crc32 eax, ebx"), [RUNS; 3]),
    ] {
        assert_eq!(
            switches.map(|switch| Guest::user(code).change(switch).run_to_handler()),
            vectors,
            "{code:x?}"
        );
    }
}

#[test]
fn setting_ts_stops_the_very_next_instruction() {
    let code = code!("addps xmm0, xmm1; mov rax, cr0; or al, 8; mov cr0, rax; addps xmm0, xmm1");
    assert_eq!(
        Guest::kernel(code).run_to_handler(),
        vector::DEVICE_NOT_AVAILABLE
    );
}

#[test]
fn avx_needs_its_bit_in_xcr0() {
    let Some(mut guest) = v3(code!("vzeroupper")) else {
        return;
    };
    assert!(guest.cpu.in_plain_user_mode());
    assert!(
        !guest
            .change(|state| state.system.xcr0 = 3)
            .cpu
            .in_plain_user_mode()
    );
    assert_eq!(guest.run_to_handler(), vector::INVALID_OPCODE);
}

#[test]
fn an_unmasked_simd_exception_goes_where_cr4_says() {
    let code = code!("push 0x1f00; ldmxcsr [rsp]; divss xmm0, xmm0");
    assert_eq!(Guest::user(code).run_to_handler(), vector::SIMD);
    let mut guest = Guest::user(code);
    assert_eq!(
        guest
            .change(|state| state.system.cr4 &= !OSXMMEXCPT)
            .run_to_handler(),
        vector::INVALID_OPCODE
    );
}

#[test]
fn an_x87_exception_waits_for_the_next_waiting_instruction() {
    let code = code!("push 0x37e; fldcw [rsp]; fldz; fdiv st, st(0); fnstsw ax; fwait");
    let mut guest = Guest::user(code);
    assert_eq!(
        (guest.run_to_handler(), guest.stack()),
        (vector::X87, [CODE + code.len() as u64 - 1])
    );
}

#[test]
fn stmxcsr_sees_the_flags_of_the_instructions_before_it() {
    let mut guest = Guest::user(code!("divss xmm0, xmm0; push rax; stmxcsr [rsp]; pop rax"));
    assert_eq!(guest.finish().get(RAX), 0x1f81);
}

/// Inexact, and smaller when rounded toward zero.
fn a_third() -> f32 {
    black_box(1.0_f32) / black_box(3.0)
}

#[test]
fn guest_and_host_do_not_share_mxcsr() {
    struct Divider(Rc<Cell<f32>>);
    impl Pager for Divider {
        fn first_touch(&mut self, _: Frame) {
            self.0.set(self.0.get().min(a_third()));
        }
    }
    let nearest = a_third();
    let lowest = Rc::new(Cell::new(1.0));
    let mut guest = Guest::with_pager(Model::V2, Ring::User, Box::new(Divider(lowest.clone())));
    let code = code!(
        "push 0x7f80; ldmxcsr [rsp]; addps xmm0, xmm0; addps xmm0, [rbx]; stmxcsr [rbx]; int3"
    );
    guest.write(CODE, code);
    assert_eq!(guest.set(RBX, DATA).finish().word(DATA), 0x7f80);
    assert_eq!([lowest.get(), a_third()], [nearest; 2]);
}

#[test]
fn a_masked_move_does_not_fault_on_what_it_leaves_out() {
    let code = code!("vpcmpeqd xmm0, xmm0, xmm0; vmaskmovps [rbx + 0x1ff0], ymm0, ymm0");
    let Some(mut guest) = v3(code) else { return };
    assert_eq!(guest.finish().word(DATA + 0x1ff8), u64::MAX);
}

#[test]
fn a_masked_store_that_faults_writes_nothing() {
    let mut guest = Guest::user(code!("pcmpeqd xmm0, xmm0; maskmovdqu xmm0, xmm0"));
    assert_eq!(guest.set(RDI, DATA + 0x1ff8).page_fault().0, DATA + 0x2000);
    assert_eq!(guest.word(DATA + 0x1ff8), 0);
}

#[test]
fn a_gather_that_faults_changes_no_register() {
    let code = code!(
        "vpcmpeqd xmm2, xmm2, xmm2; vmovdqu xmm1, [rbx]; vpgatherdd xmm0, [rbx + xmm1], xmm2"
    );
    let Some(mut guest) = v3(code) else { return };
    guest.set_word(DATA + 8, 0x1000);
    guest.set_word(entry_of(DATA + 0x1000), 0);
    guest.set_word(DATA, 8);
    guest.cpu.run_exactly(2);
    let before = guest.cpu.fpu().clone();
    assert_eq!(guest.page_fault().0, DATA + 0x1000);
    assert_eq!(guest.cpu.fpu(), &before);
}

#[test]
fn sha_accepts_a_misaligned_operand() {
    let code = code!(
        "movups xmm2, [rbx + 1]; sha1msg1 xmm0, xmm2; sha1msg1 xmm1, [rbx + 1]",
        "movq rax, xmm0; movq rcx, xmm1",
    );
    let Some(mut guest) = v3(code) else { return };
    guest.write(DATA, b"seventeen letters");
    guest.finish();
    assert!(guest.get(RAX) != 0 && guest.get(RAX) == guest.get(RCX));
}

#[test]
fn xsave_stores_the_same_header_and_mask_on_every_host() {
    let Some(mut guest) = v3(code!("mov eax, -1; xsave [rbx]")) else {
        return;
    };
    guest.finish();
    assert_eq!(
        [guest.word(DATA + 24), guest.word(DATA + 512)],
        [0xffff_0000_1f80, 7]
    );
}

#[test]
fn a_state_survives_an_xsave_area() {
    let mut random = Random::new(6);
    for model in [Model::V2, Model::V3] {
        let fpu = random.fpu(model);
        let mut area = [0; 4096];
        fpu.to_xsave(model, &mut area);
        assert_eq!(Fpu::from_xsave(model, &area), fpu);
    }
}

#[test]
fn components_that_an_area_lacks_are_initial() {
    let mut area = Random::new(7).xsave_area();
    area[24..28].copy_from_slice(&0x1f80_u32.to_le_bytes());
    area[512] = 0;
    assert_eq!(Fpu::from_xsave(Model::V3, &area), Fpu::default());
}

#[test]
fn a_change_to_any_register_is_named_and_digested() {
    let places = [
        (1, "control"),
        (3, "status"),
        (4, "tag"),
        (24, "mxcsr"),
        (57, "register 1"),
        (415, "ymm15"),
        (576, "ymm0"),
    ];
    for (offset, name) in places {
        let mut area = [0; 4096];
        Fpu::default().to_xsave(Model::V3, &mut area);
        area[offset] ^= 1;
        let changed = Fpu::from_xsave(Model::V3, &area);
        assert!(
            changed
                .first_difference(&Fpu::default())
                .is_some_and(|text| text.contains(name)),
            "{name}"
        );
        assert_ne!(changed.digest(), Fpu::default().digest(), "{name}");
    }
}
