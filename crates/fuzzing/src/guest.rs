//! A small machine in which almost every canonical address leads somewhere, so that random code gets far.

use std::sync::Arc;
use tracefan_cpu::{
    Cpu, DescriptorTable, Layout, Model, PAGE_SIZE, Physical, Ram, State, Virtual, gpr::RSP, pte,
};

pub const RAM_BYTES: u64 = 0x4_0000;
/// The four levels of page tables follow each other.
pub const ROOT: u64 = 0x1000;
const GDT: u64 = 0x5000;
const TSS: u64 = 0x5800;
const IDT: u64 = 0x6000;
/// Of all vectors, and of `syscall`.
pub const HANDLER: u64 = 0x7000;
const KERNEL_STACK: u64 = 0xa000;
pub const CODE: u64 = 0x1_0000;
pub const DATA: u64 = 0x2_0000;
/// The one page in each 2 MiB that is not RAM.
pub const DEVICE: u64 = 0x10_0000;

pub fn state(model: Model, user: bool) -> State {
    const WRITE_PROTECT: u64 = 1 << 16;
    const SSE: u64 = 0x600;
    const XSAVE: u64 = 1 << 18;
    const SYSCALL_AND_NO_EXECUTE: u64 = 0x801;
    const INTERRUPTS: u64 = 1 << 9;
    let mut state = State::long_mode(Physical(ROOT), Virtual(CODE));
    let system = &mut state.system;
    [system.gdt, system.idt, system.task] =
        [(GDT, 55), (IDT, 4095), (TSS, 103)].map(|(base, limit)| DescriptorTable {
            base,
            limit,
            selector: 0,
        });
    system.cr0 |= WRITE_PROTECT;
    system.efer |= SYSCALL_AND_NO_EXECUTE;
    system.star = 0x23_0010 << 32;
    system.lstar = HANDLER;
    (system.cr4, system.xcr0) = if model == Model::V3 {
        (system.cr4 | SSE | XSAVE, 7)
    } else {
        (system.cr4 | SSE, 1)
    };
    if user {
        system.selectors = [0, 0x33, 0x2b, 0, 0, 0];
    }
    state.user.rflags |= INTERRUPTS;
    state.user.gpr[RSP] = DATA;
    state
}

/// A CPU in user mode at [`CODE`], with no code yet.
pub fn cpu(model: Model) -> Box<Cpu> {
    const OPEN: u64 = pte::PRESENT | pte::WRITABLE | pte::USER;
    const PAGE: u64 = PAGE_SIZE as u64;
    let ram = Ram::new(Layout::new(RAM_BYTES).unwrap()).unwrap();
    let put = |address, words: &[u64]| {
        ram.write(
            Physical(address),
            &words
                .iter()
                .flat_map(|word| word.to_le_bytes())
                .collect::<Vec<_>>(),
        )
    };
    // Nothing is at the top, where each replay would search a gigabyte for the image of Linux.
    for (table, entries) in [(ROOT, 511), (ROOT + PAGE, 512), (ROOT + 2 * PAGE, 512)] {
        put(table, &vec![(table + PAGE) | OPEN; entries]);
    }
    let frame = |address| {
        if address == DEVICE {
            address
        } else {
            address % RAM_BYTES
        }
    };
    put(
        ROOT + 3 * PAGE,
        &Vec::from_iter((0..512).map(|page| frame(page * PAGE) | OPEN)),
    );
    // Code and data for the kernel, then data and code for user mode.
    put(
        GDT,
        &[0, 0, 0xaf9b, 0xcf93, 0, 0xcff3, 0xaffb].map(|access| access << 40),
    );
    put(TSS + 4, &[KERNEL_STACK]);
    put(IDT, &[0xee << 40 | 0x10 << 16 | HANDLER, 0].repeat(256));
    Cpu::new(model, Arc::new(ram), Box::new(()), &state(model, true))
}

pub fn memory(cpu: &Cpu) -> Vec<u8> {
    let mut bytes = vec![0; RAM_BYTES as usize];
    cpu.ram().read(Physical(0), &mut bytes);
    bytes
}
