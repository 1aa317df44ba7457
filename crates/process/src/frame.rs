//! The guest's registers in the frame of the signal that has stopped it.

use crate::{
    control::{self, Control},
    stub::Place,
};
use std::mem::offset_of;
use tracefan_arch::fpu::image::{HEADER, XSAVE_SIZE, component, stored_components};
use tracefan_cpu::{Fpu, Model, UserState, Virtual, gpr};
use tracefan_native::{Stop, USER_FLAGS};

/// The places of the general registers in a context.
const GPR: [i32; 16] = {
    use libc::*;
    [
        REG_RAX, REG_RCX, REG_RDX, REG_RBX, REG_RSP, REG_RBP, REG_RSI, REG_RDI, REG_R8, REG_R9,
        REG_R10, REG_R11, REG_R12, REG_R13, REG_R14, REG_R15,
    ]
};
const INTERRUPTS_ON: u64 = 0x202;
/// The host's kernel runs a call to this page as a system call, and returns from it even if the filter refuses.
const VSYSCALL_PAGE: u64 = 0xffff_ffff_ff60_0000;

/// The parts of a frame, by their offsets in the control pages.
pub struct SignalFrame<'a> {
    control: &'a Control,
    info: usize,
    registers: usize,
    xsave: usize,
}

impl<'a> SignalFrame<'a> {
    /// `None` if the runner points to something that is not on its stack.
    pub fn find(control: &'a Control, place: Place) -> Option<Self> {
        let on_stack = |address: u64, len: usize| {
            let offset = address.wrapping_sub(place.control(0)) as usize;
            let is_inside = (control::STACK..=control::BYTES - len).contains(&offset);
            (is_inside && offset.is_multiple_of(8)).then_some(offset)
        };
        let machine = offset_of!(libc::ucontext_t, uc_mcontext);
        let len = machine + size_of::<libc::mcontext_t>();
        let registers = on_stack(control.get(control::CONTEXT), len)? + machine;
        let xsave = control.get(registers + offset_of!(libc::mcontext_t, fpregs));
        Some(Self {
            control,
            info: on_stack(control.get(control::INFO), size_of::<libc::siginfo_t>())?,
            registers,
            xsave: on_stack(xsave, XSAVE_SIZE)?,
        })
    }

    fn place_of(&self, register: i32) -> usize {
        self.registers + 8 * register as usize
    }

    fn area(&self) -> [u8; XSAVE_SIZE] {
        let mut area = [0; XSAVE_SIZE];
        for (offset, bytes) in (self.xsave..).step_by(8).zip(area.as_chunks_mut().0) {
            *bytes = self.control.get(offset).to_le_bytes();
        }
        area
    }

    /// All but the x87 and vector registers, and the bases of FS and GS.
    pub fn store_integers(&self, state: &UserState) {
        let flags = state.rflags & USER_FLAGS | INTERRUPTS_ON;
        let others = [(libc::REG_RIP, state.rip), (libc::REG_EFL, flags)];
        for (register, value) in GPR.into_iter().zip(state.gpr).chain(others) {
            self.control.set(self.place_of(register), value);
        }
    }

    /// Leaves the state that the model lacks as it is. That includes the rights of the protection keys.
    pub fn store_fpu(&self, fpu: &Fpu, model: Model) {
        let mut area = self.area();
        fpu.store_components(model.components(), &mut area);
        // With upper halves that are said to be in use, SSE instructions are slow on many hosts.
        let uses_upper_halves = fpu.vectors.iter().any(|vector| vector[16..] != [0; 16]);
        let unused = if uses_upper_halves { 0 } else { component::AVX };
        area[HEADER] = (area[HEADER] | model.components() as u8) & !(unused as u8);
        for (offset, bytes) in (self.xsave..).step_by(8).zip(area.as_chunks().0) {
            self.control.set(offset, u64::from_le_bytes(*bytes));
        }
    }

    /// For a page fault.
    pub fn was_write(&self) -> bool {
        self.control.get(self.place_of(libc::REG_ERR)) & 2 != 0
    }

    /// Takes the state before the instruction that has stopped the guest.
    pub fn load(&self, state: &mut UserState, model: Model) -> Stop {
        let saved = |register| self.control.get(self.place_of(register));
        state.gpr = GPR.map(saved);
        state.rip = saved(libc::REG_RIP);
        state.rflags = state.rflags & !USER_FLAGS | saved(libc::REG_EFL) & USER_FLAGS;
        let area = self.area();
        (state.fpu).load_components(model.components(), stored_components(&area), &area);

        let [signal, code, address] = [0, 8, 16].map(|offset| self.control.get(self.info + offset));
        match (signal as i32, code as i32) {
            // The timer or a process has sent it.
            (libc::SIGALRM, _) | (_, ..=0) => return Stop::Timeout,
            (libc::SIGSEGV, ..libc::SI_KERNEL) => return Stop::PageFault(Virtual(address)),
            (libc::SIGTRAP, libc::SI_KERNEL) => state.rip = state.rip.wrapping_sub(1),
            (libc::SIGSYS, _) if address >= VSYSCALL_PAGE => {
                state.rip = address;
                state.gpr[gpr::RSP] = state.gpr[gpr::RSP].wrapping_sub(8);
            }
            (libc::SIGSYS, _) => state.rip = state.rip.wrapping_sub(2),
            _ => {}
        }
        Stop::Exception
    }
}
