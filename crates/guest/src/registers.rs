//! The registers of user mode, where the kernel keeps them while a thread is not in it.

use crate::Thread;
use tracefan_arch::{Fpu, GPR_NAMES, Model, UserState};

/// A kernel stack is twice as large with KASAN, and has room for FRED at its top in newer kernels.
const STACK_TOPS: [u64; 4] = [0x4000, 0x4000 - 16, 0x8000, 0x8000 - 16];
const USER_CODE_SELECTOR: u32 = 0x33;
/// In `thread_info.flags`: the x87 and vector registers are in memory, and not in the CPU.
const NEED_FPU_LOAD: u64 = 1 << 14;
/// An XSAVE area up to the end of the AVX state, which lies alike in the standard and the compacted form.
const XSAVE_BYTES: usize = 832;
const LEGACY_BYTES: usize = 512;
/// The bits of an XSAVE header for the x87 and SSE state, which `fxsave` always stores.
const LEGACY_COMPONENTS: u8 = 3;

/// The order of `struct sigcontext`, which is part of the kernel's ABI. RIP and the flags follow.
const CONTEXT_ORDER: [&str; 16] = [
    "r8", "r9", "r10", "r11", "r12", "r13", "r14", "r15", "rdi", "rsi", "rbp", "rbx", "rdx", "rax",
    "rcx", "rsp",
];
const CONTEXT_IN_UCONTEXT: u64 = 40;
const FPU_IN_CONTEXT: u64 = 184;

impl Thread<'_> {
    /// The address of the `pt_regs` that its last entry into the kernel has filled.
    fn entry_frame(&self) -> Option<u64> {
        let stack = self.field("stack")?;
        let size = self.kernel.btf.as_ref()?.size("pt_regs")?;
        let frames = STACK_TOPS.map(|top| stack.wrapping_add(top).wrapping_sub(size));
        frames.into_iter().find(|&frame| {
            let selector = self.int(frame, "pt_regs", "cs");
            selector.is_some_and(|selector| selector & 0xffff == USER_CODE_SELECTOR)
        })
    }

    /// Where the x87 and vector registers are saved.
    fn fpu_area(&self) -> Option<u64> {
        let fpu = match self.offset("task_struct", "thread.fpu") {
            Some(offset) => offset,
            // Since Linux 6.16 it follows the task.
            None => self.kernel.btf.as_ref()?.size("task_struct")?,
        };
        let fpu = self.address.wrapping_add(fpu);
        match self.word(fpu, "fpu", "fpstate") {
            Some(state) => Some(state.wrapping_add(self.offset("fpstate", "regs")?)),
            // Before Linux 5.16.
            None => Some(fpu.wrapping_add(self.offset("fpu", "state")?)),
        }
    }

    fn read_fpu(&self, address: u64, model: Model) -> Option<Fpu> {
        let mut area = [0; 4096];
        if model == Model::V3 {
            area[..XSAVE_BYTES].copy_from_slice(&self.memory.bytes(address, XSAVE_BYTES)?);
        } else {
            area[..LEGACY_BYTES].copy_from_slice(&self.memory.bytes(address, LEGACY_BYTES)?);
            area[LEGACY_BYTES] = LEGACY_COMPONENTS;
        }
        Some(Fpu::from_xsave(model, &area))
    }

    /// What it will return to user mode with. `in_cpu` are the CPU's registers if it is running.
    pub fn saved_registers(&self, model: Model, in_cpu: Option<&UserState>) -> Option<UserState> {
        let frame = self.entry_frame()?;
        let saved = |name| self.word(frame, "pt_regs", name);
        let mut gpr = [0; 16];
        for (value, name) in gpr.iter_mut().zip(GPR_NAMES) {
            // The first eight are named without their `r`.
            *value = saved(name).or_else(|| saved(&name[1..]))?;
        }
        let is_fpu_saved = self.field("thread_info.flags")? & NEED_FPU_LOAD != 0;
        Some(UserState {
            gpr,
            rip: saved("ip")?,
            rflags: saved("flags")?,
            fs_base: match in_cpu {
                Some(live) => live.fs_base,
                None => self.field("thread.fsbase")?,
            },
            gs_base: self.field("thread.gsbase")?,
            fpu: match in_cpu {
                Some(live) if !is_fpu_saved => live.fpu.clone(),
                _ => self.read_fpu(self.fpu_area()?, model)?,
            },
        })
    }

    /// The registers that a signal has interrupted, given those with which its handler starts. The thread must be
    /// the running one.
    pub fn interrupted_registers(&self, model: Model, handler: &UserState) -> Option<UserState> {
        let context = handler.gpr[tracefan_arch::gpr::RDX].wrapping_add(CONTEXT_IN_UCONTEXT);
        let saved = |index: usize| self.memory.word(context, 8 * index as u64);
        let mut gpr = [0; 16];
        for (value, name) in gpr.iter_mut().zip(GPR_NAMES) {
            *value = saved(CONTEXT_ORDER.iter().position(|&it| it == name)?)?;
        }
        Some(UserState {
            gpr,
            rip: saved(CONTEXT_ORDER.len())?,
            rflags: saved(CONTEXT_ORDER.len() + 1)?,
            fpu: self.read_fpu(self.memory.word(context, FPU_IN_CONTEXT)?, model)?,
            ..*handler
        })
    }
}
