//! Loads the kernel's modules, and hands devices to them.

use crate::{
    protocol::{MODULES, driver},
    sys,
};
use std::{fs, io, path::Path};

const BUS: &str = "/sys/bus/platform/drivers/virtio-mmio";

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
    let has = |name: &str| {
        Path::new(BUS).exists() && Path::new("/sys/bus/virtio/drivers").join(name).exists()
    };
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
    if Path::new(BUS).join(&device).exists() {
        return Ok(());
    }
    fs::write(Path::new(BUS).join("bind"), device)
        .map_err(|error| sys::context("cannot add a device", error))
}
