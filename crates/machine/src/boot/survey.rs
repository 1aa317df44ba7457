//! What a kernel has and lacks, told from its files without booting it.

use super::{Kernel, modules::Modules};
use crate::Error;
use object::{LittleEndian, elf::FileHeader64, read::elf::FileHeader};
use std::{fs, path::Path};

pub struct Survey {
    kernel: Kernel,
    modules: Modules,
}

impl Survey {
    pub fn of(path: &Path) -> Result<Self, Error> {
        let kernel = Kernel::without_modules(path)?;
        let modules = kernel.installed_modules();
        Ok(Self { kernel, modules })
    }

    /// The drivers for the host's files, disks and the network that are neither built in nor found as modules.
    pub fn missing_drivers(&self) -> Vec<&'static str> {
        let mut missing = Vec::new();
        if !self.modules.provide("virtio_mmio") && !self.modules.provide("virtio_pci") {
            missing.push("virtio_mmio or virtio_pci");
        }
        let drivers = ["virtiofs", "overlay", "virtio_blk", "virtio_net"].into_iter();
        missing.extend(drivers.filter(|name| !self.modules.provide(name)));
        missing
    }

    /// Asks the kernel's configuration if that is installed, since unpacking the image may take a second.
    pub fn has_btf(&self) -> bool {
        let release = self.kernel.release().unwrap_or_default();
        let in_boot = self.kernel.path.with_file_name(format!("config-{release}"));
        let configuration = fs::read_to_string(in_boot)
            .or_else(|_| fs::read_to_string(self.kernel.path.with_file_name("config")));
        match configuration {
            Ok(lines) => lines.lines().any(|line| line == "CONFIG_DEBUG_INFO_BTF=y"),
            Err(_) => self.kernel.elf().is_ok_and(|elf| has_btf_section(&elf)),
        }
    }
}

fn has_btf_section(elf: &[u8]) -> bool {
    FileHeader64::<LittleEndian>::parse(elf)
        .and_then(|header| header.sections(LittleEndian, elf))
        .is_ok_and(|sections| sections.section_by_name(LittleEndian, b".BTF").is_some())
}
