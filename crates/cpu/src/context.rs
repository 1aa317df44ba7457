//! All that host code sees of the CPU: one small context, and four tables behind it.
//!
//! Host code has one register that points into the context, and takes each displacement from [`offset`].

use crate::{Fpu, Ram, System, fpu::Units};

/// Where the lower half of the address space ends.
pub(crate) const LOWER_HALF_END: u64 = 1 << 47;

/// Host code can keep the results of so many look-ups.
pub(crate) const KEPT_WINDOWS: usize = 4;

/// The fields that are used most lie around the first registers, where they have short displacements.
#[repr(C)]
pub(crate) struct Context {
    /// The host's stack pointer while host code runs, and that of the stack of calls while it does not.
    host_stack: usize,
    pub call_stack: usize,
    /// The budget at the start of the running loop.
    pub budget_before_loop: i64,
    /// The host address of physical address 0.
    ram: usize,
    pub units: Units,
    /// Steps left until chained blocks return to the dispatcher.
    pub budget: i64,
    pub trace: TraceCursors,
    pub stack: StackPage,
    windows: [u64; KEPT_WINDOWS],
    /// Where the lower half of the address space ends, and where the upper one starts.
    halves: [u64; 2],
    /// The arithmetic flags while host code runs, in a form of its own.
    pub packed_flags: u16,
    /// The flags that are not arithmetic, without RF.
    pub control_flags: u64,
    /// The general registers, then the [pseudo-registers](crate::op::slot). Any `u8` is a valid index.
    pub regs: [u64; 256],
    /// The step count at which `budget` is zero.
    pub horizon: u64,
    /// The step count right after the last `sti`, at which no interrupt is taken.
    pub shadow: u64,
    pub stops_when_interruptible: bool,
    pub awaited: Awaited,
    pub system: System,
    pub fpu: Fpu,
}

/// Where host code writes the trace.
#[derive(Clone, Copy, Default)]
pub(crate) struct TraceCursors {
    /// The next record, or the next passage of a compact trace.
    pub records: usize,
    /// The next access, or the next distance of a compact trace.
    pub accesses: usize,
}

/// A copy of the TLB's entry for the top of the stack.
#[derive(PartialEq, Eq)]
pub(crate) struct StackPage {
    /// The page that may be read, and the one that may be written: the same, or [`Self::NO_PAGE`].
    pub tags: [u64; 2],
    pub host: u64,
    /// From the guest's address to the host's.
    pub distance: u64,
}

impl StackPage {
    /// No access of host code comes near this address. It is entered only with a stack pointer that is far away,
    /// checks each new one that it loads, and cannot get here by constants within its budget.
    pub const NO_PAGE: u64 = 1 << 63;
    pub const NONE: Self = Self {
        tags: [Self::NO_PAGE; 2],
        host: 0,
        distance: 0,
    };
}

/// The state for which the breakpoint waits.
#[derive(Default)]
pub(crate) struct Awaited {
    /// Otherwise any state will do.
    pub is_narrow: bool,
    pub gpr: [u64; 16],
    /// The start and the end of an array of host addresses in RAM, each with its value.
    pub words: [usize; 2],
}

impl Context {
    pub fn new(ram: &Ram) -> Self {
        Self {
            host_stack: 0,
            call_stack: 0,
            budget_before_loop: 0,
            ram: ram.base().expose_provenance(),
            trace: TraceCursors::default(),
            stack: StackPage::NONE,
            halves: [LOWER_HALF_END, LOWER_HALF_END.wrapping_neg()],
            windows: [0; KEPT_WINDOWS],
            packed_flags: 0,
            units: Units::default(),
            control_flags: 0,
            budget: 0,
            regs: [0; 256],
            horizon: 0,
            shadow: u64::MAX,
            stops_when_interruptible: false,
            awaited: Awaited::default(),
            system: System::default(),
            fpu: Fpu::default(),
        }
    }
}

/// Where each thing lies, counted from the first general register.
pub(crate) mod offset {
    use crate::{
        Cpu, fpu,
        mmu::{Intent, TlbEntry},
        trace::Access,
    };
    use std::mem::offset_of;

    /// From the start of the CPU to that register.
    pub const ORIGIN: usize = offset_of!(Cpu, context.regs);

    macro_rules! of {
        ($($field:ident).+) => {
            offset_of!(Cpu, $($field).+) as i32 - ORIGIN as i32
        };
    }

    pub const HOST_STACK: i32 = of!(context.host_stack);
    pub const CALL_STACK: i32 = of!(context.call_stack);
    pub const BUDGET_BEFORE_LOOP: i32 = of!(context.budget_before_loop);
    pub const RAM: i32 = of!(context.ram);
    pub const RECORDS: i32 = of!(context.trace.records);
    pub const ACCESSES: i32 = of!(context.trace.accesses);
    pub const STACK_TAGS: i32 = of!(context.stack.tags);
    pub const STACK_HOST: i32 = of!(context.stack.host);
    pub const STACK_DISTANCE: i32 = of!(context.stack.distance);
    pub const WINDOWS: i32 = of!(context.windows);
    pub const HALVES: i32 = of!(context.halves);
    pub const FLAGS: i32 = of!(context.packed_flags);
    pub const READY_UNITS: i32 = of!(context.units.ready);
    pub const CONTROL_FLAGS: i32 = of!(context.control_flags);
    pub const BUDGET: i32 = of!(context.budget);
    pub const HORIZON: i32 = of!(context.horizon);
    pub const SHADOW: i32 = of!(context.shadow);
    pub const STOPS_WHEN_INTERRUPTIBLE: i32 = of!(context.stops_when_interruptible);
    pub const AWAITED_IS_NARROW: i32 = of!(context.awaited.is_narrow);
    pub const AWAITED_GPR: i32 = of!(context.awaited.gpr);
    pub const AWAITED_WORDS: i32 = of!(context.awaited.words);
    pub const SELECTORS: i32 = of!(context.system.selectors);
    pub const CR2: i32 = of!(context.system.cr2);
    pub const CR3: i32 = of!(context.system.cr3);
    pub const CR4: i32 = of!(context.system.cr4);
    pub const KERNEL_GS_BASE: i32 = of!(context.system.kernel_gs_base);

    pub fn vector(number: usize) -> i32 {
        of!(context.fpu) + fpu::offset_of_vector(number as u8) as i32
    }

    pub const GATE_STATES: i32 = of!(code.gates.table.states);
    pub const GATE_BASES: i32 = of!(code.gates.table.bases);
    pub const JUMPS: i32 = of!(code.jumps);
    pub const SITES: i32 = of!(tracer.sites);

    /// These three are within an access of the trace.
    pub const ACCESS_ADDRESS: i32 = offset_of!(Access, address) as i32;
    pub const ACCESS_PHYSICAL: i32 = offset_of!(Access, physical) as i32;
    pub const ACCESS_SHAPE: i32 = offset_of!(Access, shape) as i32;

    fn first_tlb_entry(user: bool) -> i32 {
        of!(mmu.tlb.entries) + (TlbEntry::place(0, user) * size_of::<TlbEntry>()) as i32
    }

    /// In the first entry of a privilege, as is the next.
    pub fn tlb_tag(user: bool, intent: Intent) -> i32 {
        first_tlb_entry(user) + offset_of!(TlbEntry, tags) as i32 + 8 * intent as i32
    }

    pub fn tlb_host(user: bool) -> i32 {
        first_tlb_entry(user) + offset_of!(TlbEntry, host) as i32
    }
}
