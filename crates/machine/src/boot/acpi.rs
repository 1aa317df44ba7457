//! The ACPI tables that describe the machine. Distribution kernels need them to use the local APIC's timer.

use crate::{
    devices::{apic, console, io_apic},
    virtio::{self, Transport, pci},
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
/// The hardware ID that Linux's virtio-mmio driver looks for.
pub const MMIO_ID: &str = "LNRO0005";
const NO_VGA_AND_NO_CMOS_CLOCK: u16 = 1 << 2 | 1 << 5;

fn line_of(slot: u32) -> aml::Interrupt {
    aml::Interrupt::new(true, true, false, false, virtio::FIRST_IRQ + slot)
}

fn mmio_slots(body: &mut Vec<u8>) {
    for slot in 0..virtio::SLOTS {
        let registers = aml::Memory32Fixed::new(
            true,
            virtio::BASE + slot * virtio::SLOT_BYTES,
            virtio::SLOT_BYTES,
        );
        aml::Device::new(
            format!("_SB_.VIO{slot}").as_str().into(),
            vec![
                &aml::Name::new("_HID".into(), &MMIO_ID),
                &aml::Name::new("_UID".into(), &slot),
                &aml::Name::new(
                    "_CRS".into(),
                    &aml::ResourceTemplate::new(vec![&registers, &line_of(slot)]),
                ),
            ],
        )
        .to_aml_bytes(body);
    }
}

/// Each pin leads to its line through a link device, since only that can say that the line is edge-triggered.
fn pci_bus(body: &mut Vec<u8>) {
    const ALL_FUNCTIONS: u32 = 0xffff;
    let mut routes = aml::PackageBuilder::new();
    for slot in 0..virtio::SLOTS {
        let link = || aml::Path::new(&format!("\\_SB_.LNK{slot}"));
        let line = line_of(slot);
        let resources = aml::ResourceTemplate::new(vec![&line]);
        aml::Device::new(
            link(),
            vec![
                &aml::Name::new("_HID".into(), &aml::EISAName::new("PNP0C0F")),
                &aml::Name::new("_UID".into(), &slot),
                &aml::Name::new("_PRS".into(), &resources),
                &aml::Name::new("_CRS".into(), &resources),
                &aml::Method::new("_SRS".into(), 1, false, Vec::new()),
            ],
        )
        .to_aml_bytes(body);
        let device = slot << 16 | ALL_FUNCTIONS;
        let pin_a = aml::ZERO;
        routes.add_element(&aml::Package::new(vec![
            &device,
            &pin_a,
            &link(),
            &aml::ZERO,
        ]));
    }
    let buses = aml::AddressSpace::new_bus_number(0_u16, 0);
    let window = aml::AddressSpace::new_memory(
        aml::AddressSpaceCacheable::NotCacheable,
        true,
        pci::WINDOW.start,
        pci::WINDOW.end - 1,
        None,
    );
    aml::Device::new(
        "_SB_.PCI0".into(),
        vec![
            &aml::Name::new("_HID".into(), &aml::EISAName::new("PNP0A03")),
            &aml::Name::new(
                "_CRS".into(),
                &aml::ResourceTemplate::new(vec![&buses, &window]),
            ),
            &aml::Name::new("_PRT".into(), &routes),
        ],
    )
    .to_aml_bytes(body);
}

fn devices(transport: Transport) -> Sdt {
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
    match transport {
        Transport::Mmio => mmio_slots(&mut body),
        Transport::Pci => pci_bus(&mut body),
    }
    let mut dsdt = Sdt::new(*b"DSDT", 36, 2, OEM, TABLE, 1);
    dsdt.append_slice(&body);
    dsdt
}

/// The tables as they lie from `base` on, and the address of their root pointer.
pub fn tables(base: u64, transport: Transport, cpus: u8) -> (Vec<u8>, u64) {
    let mut bytes = Vec::new();
    let mut add = |table: &dyn Aml| {
        bytes.resize(bytes.len().next_multiple_of(16), 0);
        let address = base + bytes.len() as u64;
        table.to_aml_bytes(&mut bytes);
        address
    };
    let mut fadt = FADTBuilder::new(OEM, TABLE, 1)
        .dsdt_64(add(&devices(transport)))
        .flag(Flags::HwReducedAcpi);
    fadt.iapc_boot_arch = NO_VGA_AND_NO_CMOS_CLOCK.into();
    let mut madt = MADT::new(
        OEM,
        TABLE,
        1,
        LocalInterruptController::Address(apic::BASE as u32),
    );
    for id in 0..cpus {
        madt.add_structure(ProcessorLocalApic::new(id, id, EnabledStatus::Enabled));
    }
    madt.add_structure(IoApic::new(0, io_apic::BASE as u32, 0));
    let mut xsdt = XSDT::new(OEM, TABLE, 1);
    xsdt.add_entry(add(&fadt.finalize()));
    xsdt.add_entry(add(&madt));
    let xsdt = add(&xsdt);
    let root = add(&Rsdp::new(OEM, xsdt));
    (bytes, root)
}
