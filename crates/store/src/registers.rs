//! A CPU's registers in a checkpoint. Bincode stores fields by position, so these never change: further state goes into
//! a checkpoint's extensions.

use serde::{Deserialize, Serialize};
use tracefan_arch::{DescriptorTable, Fpu, System, UserState, Waiting, X87};

/// Base, limit and selector.
#[derive(Serialize, Deserialize)]
struct Table(u64, u32, u16);

#[derive(Serialize, Deserialize)]
pub(crate) struct Registers {
    gpr: [u64; 16],
    rip: u64,
    rflags: u64,
    fs_base: u64,
    gs_base: u64,
    vectors: [[u8; 32]; 16],
    x87_significands: [u64; 8],
    x87_exponents: [u16; 8],
    x87_control: u16,
    x87_status: u16,
    x87_occupied: u8,
    mxcsr: u32,
    selectors: [u16; 6],
    cr0: u64,
    cr2: u64,
    cr3: u64,
    cr4: u64,
    cr8: u64,
    xcr0: u64,
    debug: [u64; 8],
    gdt: Table,
    idt: Table,
    ldt: Table,
    task: Table,
    efer: u64,
    star: u64,
    lstar: u64,
    syscall_mask: u64,
    kernel_gs_base: u64,
    tsc_aux: u64,
}

impl From<Table> for DescriptorTable {
    fn from(Table(base, limit, selector): Table) -> Self {
        Self {
            base,
            limit,
            selector,
        }
    }
}

impl From<DescriptorTable> for Table {
    fn from(table: DescriptorTable) -> Self {
        Self(table.base, table.limit, table.selector)
    }
}

impl From<Registers> for Waiting {
    fn from(stored: Registers) -> Self {
        let x87 = X87 {
            significands: stored.x87_significands,
            exponents: stored.x87_exponents,
            control: stored.x87_control,
            status: stored.x87_status,
            occupied: stored.x87_occupied,
        };
        let user = UserState {
            gpr: stored.gpr,
            rip: stored.rip,
            rflags: stored.rflags,
            fs_base: stored.fs_base,
            gs_base: stored.gs_base,
            fpu: Fpu {
                vectors: stored.vectors,
                x87,
                mxcsr: stored.mxcsr,
            },
        };
        let system = System {
            selectors: stored.selectors,
            cr0: stored.cr0,
            cr2: stored.cr2,
            cr3: stored.cr3,
            cr4: stored.cr4,
            cr8: stored.cr8,
            xcr0: stored.xcr0,
            debug: stored.debug,
            gdt: stored.gdt.into(),
            idt: stored.idt.into(),
            ldt: stored.ldt.into(),
            task: stored.task.into(),
            efer: stored.efer,
            star: stored.star,
            lstar: stored.lstar,
            syscall_mask: stored.syscall_mask,
            kernel_gs_base: stored.kernel_gs_base,
            tsc_aux: stored.tsc_aux,
        };
        Self { user, system }
    }
}

impl From<(&UserState, &System)> for Registers {
    fn from((user, system): (&UserState, &System)) -> Self {
        Self {
            gpr: user.gpr,
            rip: user.rip,
            rflags: user.rflags,
            fs_base: user.fs_base,
            gs_base: user.gs_base,
            vectors: user.fpu.vectors,
            x87_significands: user.fpu.x87.significands,
            x87_exponents: user.fpu.x87.exponents,
            x87_control: user.fpu.x87.control,
            x87_status: user.fpu.x87.status,
            x87_occupied: user.fpu.x87.occupied,
            mxcsr: user.fpu.mxcsr,
            selectors: system.selectors,
            cr0: system.cr0,
            cr2: system.cr2,
            cr3: system.cr3,
            cr4: system.cr4,
            cr8: system.cr8,
            xcr0: system.xcr0,
            debug: system.debug,
            gdt: system.gdt.into(),
            idt: system.idt.into(),
            ldt: system.ldt.into(),
            task: system.task.into(),
            efer: system.efer,
            star: system.star,
            lstar: system.lstar,
            syscall_mask: system.syscall_mask,
            kernel_gs_base: system.kernel_gs_base,
            tsc_aux: system.tsc_aux,
        }
    }
}
