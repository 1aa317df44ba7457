//! x87 instructions, other than those that save and load the whole state.

use super::{
    image::{ENVIRONMENT_SIZE, STACK_SIZE},
    registers::EXCEPTIONS,
    stub::Stub,
    vector::{with_operand, with_stub},
};
use crate::{
    Cpu,
    exit::{Exception, Outcome},
    flags::Flags,
    insn::Decoded,
    op::{Handlers, OpRef, slow},
    state::{CR0_MP, CR0_TS},
};
use iced_x86::{CpuidFeature, Mnemonic::*};

/// The condition codes and the top of the stack.
const KEPT_BY_FNCLEX: u16 = 0x7f00;

pub(super) fn select(d: &mut Decoded) -> Option<Handlers> {
    let is_x87 = |feature| {
        matches!(
            feature,
            &CpuidFeature::FPU | &CpuidFeature::FPU287 | &CpuidFeature::FPU387
        )
    };
    Some(match d.mnemonic() {
        Wait => slow(|c, _| {
            if !c.system.cr0 & (CR0_MP | CR0_TS) == 0 {
                return Err(c.raise(Exception::DeviceNotAvailable));
            }
            c.wait_for_x87()
        }),
        Emms => slow(|c, _| c.require_mmx().map(|()| c.fpu.x87.set_mmx_tags(0))),
        Fneni | Fndisi | Fnsetpm => slow(|c, _| c.require_x87()),
        Fninit => slow(|c, _| c.require_x87().map(|()| c.fpu.x87.reset())),
        Fnclex => slow(|c, _| c.require_x87().map(|()| c.fpu.x87.status &= KEPT_BY_FNCLEX)),
        Fnstsw => slow(|c, op| {
            c.require_x87()
                .and_then(|()| c.write_any(op, 2, c.fpu.x87.status.into()))
        }),
        Fnstcw => slow(|c, op| {
            c.require_x87()
                .and_then(|()| c.write_any(op, 2, c.fpu.x87.control.into()))
        }),
        Fldcw => slow(|c, op| {
            c.require_x87()?;
            c.wait_for_x87()?;
            let control = c.read_any(op, op.dst, 2)?;
            c.fpu.x87.set_words(control as u16, c.fpu.x87.status);
            Ok(())
        }),
        _ if d.instruction.cpuid_features().iter().any(is_x87) => with_stub(d, |_| slow(compute)),
        _ => return None,
    })
}

/// The host runs with the guest's whole x87 state, masks included, because x87 exceptions are deferred.
fn compute(c: &mut Cpu, op: OpRef) -> Outcome {
    c.require_x87()?;
    c.wait_for_x87()?;
    let some_unmasked = !c.fpu.x87.control & EXCEPTIONS != 0;
    with_operand(c, op, some_unmasked, |c, memory| {
        let (x87, mut image) = (&mut c.fpu.x87, [0; ENVIRONMENT_SIZE + STACK_SIZE]);
        // A state from a file may claim an exception that its flags do not back.
        x87.set_words(x87.control, x87.status);
        x87.store_image(4, &mut image);
        c.flags = Flags::from_bits(Stub::of(op).run_x87(&mut image, c.flags.bits(), memory));
        x87.load_image(4, &image);
        Ok(())
    })
}
