//! Lays out memory for Linux's 64-bit boot protocol.

use super::{Kernel, acpi};
use crate::{Error, MachineState};
use linux_loader::bootparam::{boot_e820_entry, boot_params};
use object::{
    LittleEndian,
    elf::{EM_X86_64, ET_EXEC, FileHeader64, PT_LOAD},
    read::elf::{FileHeader, ProgramHeader},
};
use std::io::{Cursor, Write};
use tracefan_cpu::{
    Cpus, DescriptorTable, Frame, FrameSet, Physical, Ram, State, Virtual, gpr, pte,
};
use tracefan_guest_images::protocol::MODULES;
use vm_memory::ByteValued;

const GDT: u64 = 0x1000;
const ROOT_TABLE: u64 = 0x2000;
const GIGABYTE_TABLE: u64 = 0x3000;
const BOOT_PARAMETERS: u64 = 0x7000;
const ARGUMENTS: u64 = 0x2_0000;
const LOW_MEMORY_END: u64 = 0x9_f000;
const ACPI_TABLES: u64 = 0xe_0000;
const HIGH_MEMORY: u64 = 0x10_0000;
/// What a kernel needs beyond its image to get as far as saying that it is short of memory.
const HEADROOM: u64 = 16 << 20;

fn initramfs(modules: &[Vec<u8>]) -> std::io::Result<Vec<u8>> {
    let mut archive = Cursor::new(Vec::new());
    let mut add = |name: &str, mode: u32, bytes: &[u8]| {
        let mut file = cpio::NewcBuilder::new(name)
            .mode(mode)
            .write(&mut archive, bytes.len() as u32);
        file.write_all(bytes)?;
        file.finish().map(drop)
    };
    add("init", 0o100755, tracefan_guest_images::INIT)?;
    add(MODULES, 0o40755, &[])?;
    for (number, module) in modules.iter().enumerate() {
        add(&format!("{MODULES}/{number:03}"), 0o100644, module)?;
    }
    Ok(cpio::newc::trailer(archive)?.into_inner())
}

fn parameters(
    ram: &Ram,
    initramfs: std::ops::Range<u64>,
    acpi_root: u64,
    command_line: &str,
) -> boot_params {
    let mut parameters = boot_params {
        acpi_rsdp_addr: acpi_root,
        ..Default::default()
    };
    let header = &mut parameters.hdr;
    header.boot_flag = 0xaa55;
    header.header = u32::from_le_bytes(*b"HdrS");
    header.version = 0x20f;
    header.type_of_loader = 0xff;
    header.kernel_alignment = 0x100_0000;
    header.cmd_line_ptr = ARGUMENTS as u32;
    header.cmdline_size = command_line.len() as u32;
    header.ramdisk_image = initramfs.start as u32;
    header.ramdisk_size = (initramfs.end - initramfs.start) as u32;
    let high = ram
        .layout()
        .ranges()
        .map(|range| range.start.max(HIGH_MEMORY)..range.end);
    for range in std::iter::once(0..LOW_MEMORY_END).chain(high) {
        parameters.e820_table[usize::from(parameters.e820_entries)] = boot_e820_entry {
            addr: range.start,
            size: range.end - range.start,
            r#type: 1,
        };
        parameters.e820_entries += 1;
    }
    parameters
}

impl Kernel {
    /// Loads the kernel and init into empty memory, and gives the first states of the CPUs and the devices, and the
    /// frames used.
    pub fn load(&self, ram: &Ram, cpus: u8) -> Result<(State, MachineState, FrameSet), Error> {
        let elf = self.elf()?;
        let header = FileHeader64::<LittleEndian>::parse(&*elf)
            .map_err(|_| self.invalid("it is not a 64-bit kernel"))?;
        if header.e_machine(LittleEndian) != EM_X86_64 || header.e_type(LittleEndian) != ET_EXEC {
            return Err(self.invalid("it is not an x86-64 vmlinux"));
        }
        let segments = header
            .program_headers(LittleEndian, &*elf)
            .map_err(|error| self.invalid(error))?;
        let segments = || {
            segments
                .iter()
                .filter(|segment| segment.p_type(LittleEndian) == PT_LOAD)
        };
        let extent = |segment: &object::elf::ProgramHeader64<LittleEndian>| {
            let start = segment.p_paddr(LittleEndian);
            start
                ..start.saturating_add(
                    segment
                        .p_memsz(LittleEndian)
                        .max(segment.p_filesz(LittleEndian)),
                )
        };
        let entry = header.e_entry(LittleEndian);
        if segments()
            .map(extent)
            .any(|extent| extent.start < HIGH_MEMORY || extent.end > 1 << 31)
            || !segments().any(|segment| extent(segment).contains(&entry))
        {
            return Err(self.invalid("its segments and entry do not lie between 1 MiB and 2 GiB"));
        }

        let initramfs = initramfs(&self.modules).map_err(Error::file("build", "the initramfs"))?;
        let kernel_end = segments()
            .map(|segment| extent(segment).end)
            .max()
            .unwrap_or(0);
        let needed = kernel_end + initramfs.len() as u64 + HEADROOM;
        let top = ram.layout().ranges().next().map_or(0, |low| low.end);
        if top < needed {
            return Err(Error::Memory(format!(
                "this kernel needs {} MiB just to start",
                needed.div_ceil(1 << 20)
            )));
        }
        for segment in segments() {
            let bytes = segment
                .data(LittleEndian, &*elf)
                .map_err(|()| self.invalid("it is cut short"))?;
            ram.write(Physical(extent(segment).start), bytes);
        }
        let initramfs_start = (top - initramfs.len() as u64) & !0xfff;
        ram.write(Physical(initramfs_start), &initramfs);

        let transport = self.transport(&elf);
        let command_line = self.command_line(transport);
        let (tables, acpi_root) = acpi::tables(ACPI_TABLES, transport, cpus);
        ram.write(Physical(ACPI_TABLES), &tables);
        ram.write(Physical(ARGUMENTS), command_line.as_bytes());
        let parameters = parameters(
            ram,
            initramfs_start..initramfs_start + initramfs.len() as u64,
            acpi_root,
            &command_line,
        );
        ram.write(Physical(BOOT_PARAMETERS), parameters.as_slice());

        let words = |start: u64, words: &[u64]| {
            ram.write(
                Physical(start),
                &words
                    .iter()
                    .flat_map(|word| word.to_le_bytes())
                    .collect::<Vec<_>>(),
            );
        };
        words(GDT, &[0, 0, 0x00af_9b00_0000_ffff, 0x00cf_9300_0000_ffff]);
        words(ROOT_TABLE, &[GIGABYTE_TABLE | pte::PRESENT | pte::WRITABLE]);
        words(
            GIGABYTE_TABLE,
            &[0, 1, 2, 3].map(|gigabyte| gigabyte << 30 | pte::PRESENT | pte::WRITABLE | pte::HUGE),
        );

        let mut state = State::long_mode(Physical(ROOT_TABLE), Virtual(entry));
        state.system.gdt = DescriptorTable {
            base: GDT,
            limit: 31,
            selector: 0,
        };
        state.cpus = Cpus::new(cpus);
        state.user.gpr[gpr::RSI] = BOOT_PARAMETERS;
        let mut used = FrameSet::new(ram.layout().frame_limit());
        for range in segments()
            .map(extent)
            .chain([0..HIGH_MEMORY, initramfs_start..top])
        {
            for frame in range.start >> 12..range.end.div_ceil(1 << 12) {
                used.insert(Frame(frame as u32));
            }
        }
        Ok((state, MachineState::at_power_on(command_line, cpus), used))
    }
}
