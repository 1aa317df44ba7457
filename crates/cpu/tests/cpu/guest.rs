//! A minimal machine: page tables, descriptor tables, and a kernel whose handlers all halt.

use std::sync::Arc;
use tracefan_cpu::{
    Cpu, DescriptorTable, Exit, Input, Layout, Model, PAGE_SIZE, Pager, Physical, Ram, State,
    Virtual, gpr::RSP, pte,
};

/// Two pages each, which user mode may use. Their frames are not adjacent.
pub const CODE: u64 = 0x1000_0000;
pub const DATA: u64 = 0x1010_0000;
pub const AREA_SIZE: usize = 2 * PAGE_SIZE;

/// These lie in the first 2 MiB, which one huge page maps to themselves for the kernel.
pub const ROOT: u64 = 0x1000;
const UPPER_DIRECTORY: u64 = 0x2000;
const DIRECTORY: u64 = 0x3000;
const TABLE: u64 = 0x4000;
const GDT: u64 = 0x5000;
const TSS: u64 = 0x6000;
const IDT: u64 = 0x7000;
const HANDLERS: u64 = 0x8000;
pub const KERNEL_STACK: u64 = 0x2_0000;
/// A frame that nothing uses.
pub const SPARE: u64 = 0x6_0000;
pub const RAM_SIZE: u64 = 0x10_0000;

pub const USER_PAGE: u64 = pte::PRESENT | pte::WRITABLE | pte::USER;
pub const USER_CS: u16 = 0x33;
pub const USER_SS: u16 = 0x2b;
pub const IF: u64 = 1 << 9;

pub mod vector {
    pub const DIVIDE: u8 = 0;
    pub const DEBUG: u8 = 1;
    pub const BREAKPOINT: u8 = 3;
    pub const INVALID_OPCODE: u8 = 6;
    pub const DEVICE_NOT_AVAILABLE: u8 = 7;
    pub const STACK: u8 = 12;
    pub const PROTECTION: u8 = 13;
    pub const PAGE: u8 = 14;
    pub const X87: u8 = 16;
    pub const SIMD: u8 = 19;
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ring {
    Kernel,
    User,
}

/// Where the page-table entry of an address in `CODE` or `DATA` lies.
pub fn entry_of(address: u64) -> u64 {
    TABLE + (address - CODE) / PAGE_SIZE as u64 * 8
}

/// Where an address lies at the start.
pub fn physical(address: u64) -> u64 {
    let spread = |offset: u64| offset + (offset & 0x1000);
    match address {
        DATA.. => 0x5_0000 + spread(address - DATA),
        CODE.. => 0x4_0000 + spread(address - CODE),
        _ => address,
    }
}

pub fn handler(vector: u8) -> u64 {
    HANDLERS + 64 * u64::from(vector)
}

/// The state at the start of `CODE`, with all of the model's units switched on.
pub fn initial_state(model: Model, ring: Ring) -> State {
    let mut state = State::long_mode(Physical(ROOT), Virtual(CODE));
    let table = |base, limit| DescriptorTable {
        base,
        limit,
        selector: 0,
    };
    let system = &mut state.system;
    system.gdt = table(GDT, 55);
    system.idt = table(IDT, 4095);
    system.task = table(TSS, 103);
    // WP; OSFXSR and OSXMMEXCPT; SCE and NXE.
    system.cr0 |= 1 << 16;
    system.cr4 |= 0x600;
    system.efer |= 0x801;
    system.star = 0x23 << 48 | 0x10 << 32;
    if model == Model::V3 {
        system.cr4 |= 1 << 18;
        system.xcr0 = 7;
    }
    if ring == Ring::User {
        system.selectors = [0, USER_CS, USER_SS, 0, 0, 0];
        state.user.rflags |= IF;
    }
    state.user.gpr[RSP] = DATA + AREA_SIZE as u64;
    state
}

/// The machine code of some lines of assembly.
macro_rules! code {
    ($($line:literal),+ $(,)?) => {{
        let (start, end): (*const u8, *const u8);
        // SAFETY: the lines go into read-only data between the two labels, and are not run.
        unsafe {
            std::arch::asm!(
                ".pushsection .rodata", "8:", $($line),+, "9:", ".popsection",
                "lea {}, [rip + 8b]", "lea {}, [rip + 9b]", out(reg) start, out(reg) end,
            );
            std::slice::from_raw_parts(start, end.offset_from_unsigned(start))
        }
    }};
}
pub(crate) use code;

pub struct Guest {
    pub cpu: Box<Cpu>,
}

impl Guest {
    pub fn with_pager(model: Model, ring: Ring, pager: Box<dyn Pager>) -> Self {
        let ram = Arc::new(Ram::new(Layout::new(RAM_SIZE).unwrap()).unwrap());
        let mut guest = Self {
            cpu: Cpu::new(model, ram, pager, &initial_state(model, ring)),
        };
        guest.set_word(ROOT, UPPER_DIRECTORY | USER_PAGE);
        guest.set_word(UPPER_DIRECTORY, DIRECTORY | USER_PAGE);
        guest.set_word(DIRECTORY, pte::PRESENT | pte::WRITABLE | pte::HUGE);
        guest.set_word(DIRECTORY + (CODE >> 21) * 8, TABLE | USER_PAGE);
        for page in [CODE, CODE + 0x1000, DATA, DATA + 0x1000] {
            guest.set_word(entry_of(page), physical(page) | USER_PAGE);
        }
        // Kernel code and data, then user data and code, where Linux has them.
        for (selector, access) in [
            (0x10, 0xaf9b),
            (0x18, 0xcf93),
            (0x28, 0xcff3),
            (0x30, 0xaffb),
        ] {
            guest.set_word(GDT + selector, access << 40 | 0xffff);
        }
        guest.set_word(TSS + 4, KERNEL_STACK);
        guest.set_word(TSS + 0x60, 0xffff << 48);
        for vector in 0..=255 {
            let access = if vector == vector::BREAKPOINT {
                0xee
            } else {
                0x8e
            };
            guest.set_word(
                IDT + 16 * u64::from(vector),
                access << 40 | 0x10 << 16 | handler(vector),
            );
            guest.write(handler(vector), &[0xf4]);
        }
        guest
    }

    pub fn new(model: Model, ring: Ring) -> Self {
        Self::with_pager(model, ring, Box::new(()))
    }

    /// A guest with `code` at its RIP, and `int3` behind it.
    pub fn with_code(model: Model, ring: Ring, code: &[u8]) -> Self {
        let mut guest = Self::new(model, ring);
        guest.write(CODE, &[code, &[0xcc]].concat());
        guest
    }

    pub fn kernel(code: &[u8]) -> Self {
        Self::with_code(Model::V2, Ring::Kernel, code)
    }

    pub fn user(code: &[u8]) -> Self {
        Self::with_code(Model::V2, Ring::User, code)
    }

    /// Changes the state, which empties the TLB.
    pub fn change(&mut self, change: impl FnOnce(&mut State)) -> &mut Self {
        let mut state = self.cpu.state();
        change(&mut state);
        self.cpu.set_state(&state);
        self
    }

    pub fn set(&mut self, register: usize, value: u64) -> &mut Self {
        self.change(|state| state.user.gpr[register] = value)
    }

    pub fn get(&self, register: usize) -> u64 {
        self.cpu.gpr()[register]
    }

    /// Writes behind the page tables' back, to where `address` lies at the start.
    pub fn write(&mut self, address: u64, bytes: &[u8]) {
        let (head, tail) = bytes.split_at(bytes.len().min(PAGE_SIZE - Virtual(address).offset()));
        assert!(self.cpu.write_physical(Physical(physical(address)), head));
        if !tail.is_empty() {
            self.write(address + head.len() as u64, tail);
        }
    }

    pub fn set_word(&mut self, address: u64, value: u64) {
        self.write(address, &value.to_le_bytes());
    }

    pub fn word(&self, address: u64) -> u64 {
        self.cpu.ram().read_u64(Physical(physical(address)))
    }

    pub fn data(&self) -> Vec<u8> {
        [DATA, DATA + 0x1000]
            .map(|page| self.cpu.ram().page(Physical(physical(page)).frame()))
            .concat()
    }

    /// Runs to the next exit that is not a mere announcement.
    pub fn run(&mut self) -> Exit {
        loop {
            match self.cpu.run(100_000) {
                Exit::Input(Input::KernelEntry | Input::Flags) => self.cpu.answer(0),
                Exit::Input(Input::HostResult) => self.cpu.answer(self.cpu.host_result()),
                exit => return exit,
            }
        }
    }

    /// Runs until a handler halts, and gives its vector.
    #[track_caller]
    pub fn run_to_handler(&mut self) -> u8 {
        assert_eq!(self.run(), Exit::Halt);
        (0..=255)
            .find(|&vector| self.cpu.rip().0 == handler(vector) + 1)
            .expect("a handler halted")
    }

    /// Runs to the `int3` behind the code.
    #[track_caller]
    pub fn finish(&mut self) -> &mut Self {
        assert_eq!(self.run_to_handler(), vector::BREAKPOINT);
        self
    }

    /// The words on top of the stack.
    pub fn stack<const N: usize>(&self) -> [u64; N] {
        std::array::from_fn(|index| self.word(self.get(RSP) + 8 * index as u64))
    }

    /// Runs to a page fault, and gives its address and error code.
    #[track_caller]
    pub fn page_fault(&mut self) -> (u64, u64) {
        assert_eq!(self.run_to_handler(), vector::PAGE);
        (self.cpu.state().system.cr2, self.stack::<1>()[0])
    }
}

/// Whether this host can run `model`. Says so past the test harness's capture if it cannot.
pub fn host_has(model: Model) -> bool {
    use std::io::Write;
    if !model.runs_on_this_host() {
        let notice = format!("SKIPPED: this host cannot run {}\n", model.name());
        std::io::stderr().write_all(notice.as_bytes()).unwrap();
    }
    model.runs_on_this_host()
}
