//! The ACPI tables that describe the machine. Distribution kernels need them to use the local APIC's timer.

use crate::{
    devices::{apic, console, io_apic},
    virtio,
};
use acpi_tables::{
    Aml, aml,
    fadt::{FADTBuilder, Flags},
    madt::{EnabledStatus, IoApic, LocalInterruptController, MADT, ProcessorLocalApic},
    rsdp::Rsdp,
    sdt::Sdt,
    xsdt::XSDT,
};

const OEM: [u8; 6] = *b"TRCFAN";
const TABLE: [u8; 8] = *b"TRACEFAN";
const NO_VGA_AND_NO_CMOS_CLOCK: u16 = 1 << 2 | 1 << 5;

fn devices() -> Sdt {
    let ports = aml::IO::new(
        console::PORTS.start,
        console::PORTS.start,
        1,
        console::PORTS.len() as u8,
    );
    let interrupt = aml::Interrupt::new(true, true, false, false, console::IRQ);
    let mut body = Vec::new();
    aml::Device::new(
        "_SB_.COM1".into(),
        vec![
            &aml::Name::new("_HID".into(), &aml::EISAName::new("PNP0501")),
            &aml::Name::new(
                "_CRS".into(),
                &aml::ResourceTemplate::new(vec![&interrupt, &ports]),
            ),
        ],
    )
    .to_aml_bytes(&mut body);
    for slot in 0..virtio::SLOTS {
        let registers = aml::Memory32Fixed::new(
            true,
            virtio::BASE + slot * virtio::SLOT_BYTES,
            virtio::SLOT_BYTES,
        );
        let interrupt = aml::Interrupt::new(true, true, false, false, virtio::FIRST_IRQ + slot);
        aml::Device::new(
            format!("_SB_.VIO{slot}").as_str().into(),
            vec![
                &aml::Name::new("_HID".into(), &"LNRO0005"),
                &aml::Name::new("_UID".into(), &slot),
                &aml::Name::new(
                    "_CRS".into(),
                    &aml::ResourceTemplate::new(vec![&registers, &interrupt]),
                ),
            ],
        )
        .to_aml_bytes(&mut body);
    }
    let mut dsdt = Sdt::new(*b"DSDT", 36, 2, OEM, TABLE, 1);
    dsdt.append_slice(&body);
    dsdt
}

/// The tables as they lie from `base` on, and the address of their root pointer.
pub fn tables(base: u64) -> (Vec<u8>, u64) {
    let mut bytes = Vec::new();
    let mut add = |table: &dyn Aml| {
        bytes.resize(bytes.len().next_multiple_of(16), 0);
        let address = base + bytes.len() as u64;
        table.to_aml_bytes(&mut bytes);
        address
    };
    let mut fadt = FADTBuilder::new(OEM, TABLE, 1)
        .dsdt_64(add(&devices()))
        .flag(Flags::HwReducedAcpi);
    fadt.iapc_boot_arch = NO_VGA_AND_NO_CMOS_CLOCK.into();
    let mut madt = MADT::new(
        OEM,
        TABLE,
        1,
        LocalInterruptController::Address(apic::BASE as u32),
    );
    madt.add_structure(ProcessorLocalApic::new(0, 0, EnabledStatus::Enabled));
    madt.add_structure(IoApic::new(0, io_apic::BASE as u32, 0));
    let mut xsdt = XSDT::new(OEM, TABLE, 1);
    xsdt.add_entry(add(&fadt.finalize()));
    xsdt.add_entry(add(&madt));
    let xsdt = add(&xsdt);
    let root = add(&Rsdp::new(OEM, xsdt));
    (bytes, root)
}
