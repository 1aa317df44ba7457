//! The architectural state: all that a checkpoint holds of the CPUs.

use crate::{Cpus, Fpu, Physical, Virtual};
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

/// The registers of the running CPU, and the other CPUs.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct State {
    pub user: UserState,
    pub system: System,
    pub cpus: Cpus,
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
            cpus: Cpus::default(),
        }
    }

    /// `swapgs` moves the kernel's base between these two.
    pub fn gs_bases(&self) -> [u64; 2] {
        [self.user.gs_base, self.system.kernel_gs_base]
    }

    /// The registers of each CPU, in the order of their numbers.
    pub fn each_cpu(&self) -> Vec<(&UserState, &System)> {
        let waiting = self.cpus.waiting.values();
        let mut all: Vec<_> = waiting.map(|cpu| (&cpu.user, &cpu.system)).collect();
        all.insert(self.cpus.running.into(), (&self.user, &self.system));
        all
    }

    /// Names the first register that differs, with its value here and in `recorded`.
    pub fn first_difference(&self, recorded: &State) -> Option<String> {
        let turn = |state: &State| format!("{} of {}", state.cpus.running, state.cpus.count());
        if turn(self) != turn(recorded) {
            return Some(format!(
                "CPU {} runs, recorded {}",
                turn(self),
                turn(recorded)
            ));
        }
        let mut pairs = self
            .each_cpu()
            .into_iter()
            .zip(recorded.each_cpu())
            .enumerate();
        pairs.find_map(|(number, (ours, theirs))| {
            let difference = first_difference(ours, theirs)?;
            Some(if self.cpus.are_several() {
                format!("on CPU {number}, {difference}")
            } else {
                difference
            })
        })
    }
}

fn first_difference(
    ours: (&UserState, &System),
    recorded: (&UserState, &System),
) -> Option<String> {
    let words = |(user, system): (&UserState, &System)| {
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
    let mut pairs = words(ours).zip(words(recorded));
    if let Some(((name, ours), (_, theirs))) = pairs.find(|(ours, theirs)| ours != theirs) {
        return Some(format!("{name} is {ours:#x}, recorded {theirs:#x}"));
    }
    let (our_user, our_system) = ours;
    let (their_user, their_system) = recorded;
    if let Some(difference) = our_user.fpu.first_difference(&their_user.fpu) {
        return Some(difference);
    }
    (our_system != their_system)
        .then(|| format!("the system registers are {our_system:x?}, recorded {their_system:x?}"))
}
