//! A guest's CPUs. They take turns, so one runs and the others wait.

use crate::{
    DescriptorTable, System, UserState,
    state::{FIXED_FLAGS, segment},
};
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;

/// A set of CPUs fits into a word.
pub const MAX_CPUS: u8 = 64;

/// The registers of a CPU whose turn it is not. They are all zero until it is started.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Waiting {
    pub user: UserState,
    pub system: System,
}

/// The default is a guest with one CPU.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Cpus {
    /// The number of the CPU whose turn it is, from 0. It is also the id of its APIC.
    pub running: u8,
    /// All others, by their numbers.
    pub waiting: BTreeMap<u8, Waiting>,
}

/// The end of one CPU's turn, and the start of another's.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Switch {
    pub to: u8,
    /// What replaces its registers, if it has just been started.
    pub start: Option<Box<Start>>,
}

/// The registers with which a started CPU arrives in 64-bit mode.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Start {
    pub gpr: [u32; 8],
    pub rip: u32,
    pub selectors: [u16; 6],
    pub cr0: u32,
    pub cr3: u32,
    pub cr4: u32,
    pub efer: u32,
    pub gdt: DescriptorTable,
}

impl Cpus {
    /// At power-on, when only the first runs.
    pub fn new(count: u8) -> Self {
        let others = (1..count).map(|number| (number, Waiting::default()));
        Self {
            running: 0,
            waiting: others.collect(),
        }
    }

    #[inline]
    pub fn count(&self) -> u8 {
        self.waiting.len() as u8 + 1
    }

    #[inline]
    pub fn are_several(&self) -> bool {
        !self.waiting.is_empty()
    }
}

impl Waiting {
    pub fn in_user_mode(&self) -> bool {
        self.system.selectors[segment::CS] & 3 != 0
    }

    /// `swapgs` moves the kernel's base between these two.
    pub fn gs_bases(&self) -> [u64; 2] {
        [self.user.gs_base, self.system.kernel_gs_base]
    }
}

impl From<&Start> for Waiting {
    fn from(start: &Start) -> Self {
        let mut user = UserState {
            rip: start.rip.into(),
            rflags: FIXED_FLAGS,
            ..UserState::default()
        };
        user.gpr[..start.gpr.len()].copy_from_slice(&start.gpr.map(u64::from));
        let system = System {
            selectors: start.selectors,
            cr0: start.cr0.into(),
            cr3: start.cr3.into(),
            cr4: start.cr4.into(),
            efer: start.efer.into(),
            gdt: start.gdt,
            xcr0: 1,
            ..System::default()
        };
        Self { user, system }
    }
}
