//! The architectural state: all that a checkpoint holds of the CPU.

use crate::{Fpu, Physical, Virtual};
use serde::{Deserialize, Serialize};

/// Indices of the general registers, in the order of their encoding.
pub mod gpr {
    pub const RAX: usize = 0;
    pub const RCX: usize = 1;
    pub const RDX: usize = 2;
    pub const RBX: usize = 3;
    pub const RSP: usize = 4;
    pub const RBP: usize = 5;
    pub const RSI: usize = 6;
    pub const RDI: usize = 7;
    pub const R11: usize = 11;
}

pub const GPR_NAMES: [&str; 16] = [
    "rax", "rcx", "rdx", "rbx", "rsp", "rbp", "rsi", "rdi", "r8", "r9", "r10", "r11", "r12", "r13",
    "r14", "r15",
];

/// Indices into [`System::selectors`], in the order of their encoding.
pub mod segment {
    pub const CS: usize = 1;
    pub const SS: usize = 2;
    pub const FS: usize = 4;
    pub const GS: usize = 5;
}

/// The bit of RFLAGS that is always set.
pub const FIXED_FLAGS: u64 = 2;
pub const CR0_MP: u64 = 1 << 1;
pub const CR0_EM: u64 = 1 << 2;
pub const CR0_TS: u64 = 1 << 3;
pub const CR0_WP: u64 = 1 << 16;
pub const CR0_AM: u64 = 1 << 18;
pub const CR0_PG: u64 = 1 << 31;
pub const CR4_TSD: u64 = 1 << 2;
pub const CR4_OSFXSR: u64 = 1 << 9;
pub const CR4_OSXMMEXCPT: u64 = 1 << 10;
pub const CR4_OSXSAVE: u64 = 1 << 18;
pub const EFER_SCE: u64 = 1;
pub const EFER_LONG_MODE: u64 = 0x500;
pub const EFER_NXE: u64 = 1 << 11;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct DescriptorTable {
    pub base: u64,
    pub limit: u32,
    /// Used by the task register and the LDT only.
    pub selector: u16,
}

/// The registers that only the kernel changes.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct System {
    /// ES, CS, SS, DS, FS and GS.
    pub selectors: [u16; 6],
    pub cr0: u64,
    pub cr2: u64,
    pub cr3: u64,
    pub cr4: u64,
    pub cr8: u64,
    pub xcr0: u64,
    pub debug: [u64; 8],
    pub gdt: DescriptorTable,
    pub idt: DescriptorTable,
    pub ldt: DescriptorTable,
    pub task: DescriptorTable,
    pub efer: u64,
    pub star: u64,
    pub lstar: u64,
    pub syscall_mask: u64,
    pub kernel_gs_base: u64,
    pub tsc_aux: u64,
}

/// The registers that user mode works with.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct UserState {
    pub gpr: [u64; 16],
    pub rip: u64,
    pub rflags: u64,
    pub fs_base: u64,
    pub gs_base: u64,
    pub fpu: Fpu,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct State {
    pub user: UserState,
    pub system: System,
}

/// A look at the registers of a running CPU, which costs less than its whole [`State`].
#[derive(Clone, Copy)]
pub struct Glimpse<'a> {
    pub rip: Virtual,
    pub gpr: &'a [u64; 16],
    /// `None` in kernel mode.
    pub user_fpu: Option<&'a Fpu>,
}

impl State {
    /// Ring 0 of 64-bit mode with paging on and interrupts off, as a boot loader leaves it.
    pub fn long_mode(root: Physical, entry: Virtual) -> Self {
        let system = System {
            selectors: [0x18, 0x10, 0x18, 0x18, 0, 0],
            cr0: CR0_PG | 0x33,
            cr3: root.0,
            cr4: 0x20,
            xcr0: 1,
            efer: EFER_LONG_MODE,
            ..System::default()
        };
        Self {
            user: UserState {
                rip: entry.0,
                rflags: FIXED_FLAGS,
                ..UserState::default()
            },
            system,
        }
    }

    /// Names the first register that differs, with its value here and in `recorded`.
    pub fn first_difference(&self, recorded: &State) -> Option<String> {
        let words = |state: &State| {
            let user = &state.user;
            let system = &state.system;
            let others = [
                ("rflags", user.rflags),
                ("fs base", user.fs_base),
                ("gs base", user.gs_base),
                ("cr2", system.cr2),
                ("cr3", system.cr3),
            ];
            [("rip", user.rip)]
                .into_iter()
                .chain(GPR_NAMES.into_iter().zip(user.gpr))
                .chain(others)
        };
        let word = words(self)
            .zip(words(recorded))
            .find(|(ours, theirs)| ours != theirs);
        word.map(|((name, ours), (_, theirs))| format!("{name} is {ours:#x}, recorded {theirs:#x}"))
            .or_else(|| self.user.fpu.first_difference(&recorded.user.fpu))
            .or_else(|| {
                let ours = &self.system;
                let theirs = &recorded.system;
                (ours != theirs)
                    .then(|| format!("the system registers are {ours:x?}, recorded {theirs:x?}"))
            })
    }
}
