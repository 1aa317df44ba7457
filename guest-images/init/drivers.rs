//! Loads the kernel's modules, and hands devices to them.

use crate::{
    protocol::{MODULES, driver},
    sys,
};
use std::{fs, io, path::Path};

const MMIO_DRIVER: &str = "/sys/bus/platform/drivers/virtio-mmio";
const PCI_DRIVER: &str = "/sys/bus/pci/drivers/virtio-pci";
/// The host tells only a kernel without virtio-mmio of this bus.
const PCI_BUS: &str = "/sys/class/pci_bus/0000:00";

fn uses_pci() -> bool {
    Path::new(PCI_BUS).exists() && Path::new(PCI_DRIVER).exists()
}

/// Gives the drivers that the kernel has now, as modules or built in.
pub fn load() -> io::Result<u8> {
    let mut modules: Vec<_> = fs::read_dir(Path::new("/").join(MODULES))?
        .flatten()
        .map(|entry| entry.path())
        .collect();
    modules.sort();
    for module in modules {
        // The host finds out what is missing from the result, and the kernel's log says why.
        let _ = sys::load_module(&fs::read(&module)?);
        fs::remove_file(module)?;
    }
    let overlay = fs::read_to_string("/proc/filesystems")?.contains("\toverlay\n");
    let has_transport = Path::new(MMIO_DRIVER).exists() || uses_pci();
    let has =
        |name: &str| has_transport && Path::new("/sys/bus/virtio/drivers").join(name).exists();
    let drivers = [
        (driver::FILES, has("virtiofs") && overlay),
        (driver::DISK, has("virtio_blk")),
        (driver::NETWORK, has("virtio_net")),
    ];
    Ok(drivers
        .iter()
        .filter(|(_, present)| *present)
        .map(|(bit, _)| bit)
        .sum())
}

/// Probes a slot again. All are empty in a cached booted state, which therefore suits any set of devices.
pub fn probe(slot: u64) -> io::Result<()> {
    let device = format!("LNRO0005:{slot:02x}");
    let added = if uses_pci() {
        fs::write("/sys/bus/pci/rescan", "1")
    } else if Path::new(MMIO_DRIVER).join(&device).exists() {
        Ok(())
    } else {
        fs::write(Path::new(MMIO_DRIVER).join("bind"), device)
    };
    added.map_err(|error| sys::context("cannot add a device", error))
}
