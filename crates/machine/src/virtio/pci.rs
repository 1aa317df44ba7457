//! The slots as devices on a PCI bus (Virtio 1.2, section 4.1), for kernels without virtio-mmio.
//!
//! Slot `n` is device `n` of bus 0. It has one BAR and no MSI-X, and its interrupt pin leads to the slot's line.

use super::{
    SLOTS, Slot, queue,
    slot::{QUEUES, word_at},
};
use crate::Dma;
use std::ops::Range;

/// The address register of the first configuration mechanism, and then its data register.
pub const PORTS: Range<u16> = 0xcf8..0xd00;
const DATA_PORT: u16 = 0xcfc;
/// Where the kernel may put the BARs.
pub const WINDOW: Range<u32> = 0xfea0_0000..0xfeb0_0000;
const BAR_BYTES: u32 = 4096;

/// Offsets in a device's configuration space.
mod header {
    pub const COMMAND: u32 = 0x04;
    pub const BAR: u32 = 0x10;
    pub const CAPABILITIES: u32 = 0x40;
}
const MEMORY_ENABLED: u16 = 2;

/// Offsets in the BAR. The common configuration comes first.
const FEATURES_SELECT: u32 = 0x00;
const FEATURES: u32 = 0x04;
const CHANGE_VECTOR: u32 = 0x10;
const QUEUE_COUNT: u32 = 0x12;
const STATUS: u32 = 0x14;
const QUEUE_SELECT: u32 = 0x16;
const QUEUE_SIZE: u32 = 0x18;
const QUEUE_VECTOR: u32 = 0x1a;
const QUEUE_ENABLE: u32 = 0x1c;
const QUEUE_AREAS: u32 = 0x20;
const COMMON_END: u32 = 0x38;
const NOTIFY: u32 = 0x40;
const INTERRUPT_STATUS: u32 = 0x80;
const CONFIGURATION: u32 = 0x100;
const NO_VECTOR: u32 = 0xffff;

/// The kind of each virtio capability, and its part of the BAR.
const CAPABILITIES: [(u32, Range<u32>); 4] = [
    (1, 0..COMMON_END),
    (2, NOTIFY..NOTIFY + 4),
    (3, INTERRUPT_STATUS..INTERRUPT_STATUS + 1),
    (4, CONFIGURATION..2 * CONFIGURATION),
];
/// With the word that only the capability for notifications needs. It is 0, so all queues share a register.
const CAPABILITY_BYTES: u32 = 20;

#[derive(Clone, Copy, Default)]
struct Function {
    command: u16,
    bar: u32,
}

impl Function {
    fn configuration_space(self, device_id: u32) -> Vec<u8> {
        const VENDOR: u32 = 0x1af4;
        const HAS_CAPABILITIES: u32 = 1 << 20;
        const NO_CLASS_AND_REVISION_1: u32 = 0xff00_0001;
        const PIN_A: u32 = 1 << 8;
        const VENDOR_SPECIFIC: u32 = 9;
        let identity = (0x1040 + device_id) << 16 | VENDOR;
        let mut words = vec![0; header::CAPABILITIES as usize / 4];
        for (offset, word) in [
            (0x00, identity),
            (header::COMMAND, HAS_CAPABILITIES | u32::from(self.command)),
            (0x08, NO_CLASS_AND_REVISION_1),
            (header::BAR, self.bar),
            (0x2c, identity),
            (0x34, header::CAPABILITIES),
            (0x3c, PIN_A),
        ] {
            words[offset as usize / 4] = word;
        }
        for (number, (kind, part)) in (1..).zip(CAPABILITIES) {
            let is_last = number as usize == CAPABILITIES.len();
            let next = if is_last {
                0
            } else {
                header::CAPABILITIES + number * CAPABILITY_BYTES
            };
            let head = kind << 24 | CAPABILITY_BYTES << 16 | next << 8 | VENDOR_SPECIFIC;
            words.extend([head, 0, part.start, part.end - part.start, 0]);
        }
        words.into_iter().flat_map(u32::to_le_bytes).collect()
    }
}

#[derive(Default)]
pub struct Bus {
    address: u32,
    functions: [Function; SLOTS as usize],
}

impl Bus {
    /// The slot and the offset in its configuration space that the data register at `port` stands for.
    fn addressed(&self, port: u16, slots: &[Slot]) -> Option<(usize, u32)> {
        const ENABLED: u32 = 1 << 31;
        const DEVICE: u32 = 0xf800;
        const REGISTER: u32 = 0xff;
        let byte = u32::from(port.checked_sub(DATA_PORT)?);
        let number = (self.address & DEVICE) as usize >> 11;
        let is_on_the_bus = self.address & !(DEVICE | REGISTER) == ENABLED;
        let exists = is_on_the_bus && !slots.get(number)?.is_empty();
        exists.then_some((number, self.address & 0xfc | byte))
    }

    pub fn read_port(&self, port: u16, slots: &[Slot]) -> u32 {
        if port == PORTS.start {
            return self.address;
        }
        let Some((number, offset)) = self.addressed(port, slots) else {
            return u32::MAX;
        };
        let space = self.functions[number].configuration_space(slots[number].device_id());
        word_at(&space, offset)
    }

    pub fn write_port(&mut self, port: u16, value: u32, slots: &[Slot]) {
        match self.addressed(port, slots) {
            _ if port == PORTS.start => self.address = value,
            Some((number, header::COMMAND)) => self.functions[number].command = value as u16,
            Some((number, header::BAR)) => self.functions[number].bar = value & !(BAR_BYTES - 1),
            _ => {}
        }
    }

    /// The slot whose BAR holds `address`, and the offset in it.
    pub fn decode(&self, address: u32) -> Option<(usize, u32)> {
        let offset = address % BAR_BYTES;
        let number = self.functions.iter().position(|function| {
            function.command & MEMORY_ENABLED != 0 && function.bar == address - offset
        })?;
        Some((number, offset))
    }

    /// The driver acknowledges an interrupt by a read, at which no device may touch memory. So input arrives
    /// when the kernel tells the APIC that the interrupt has ended, which for an edge it does before the driver runs.
    pub fn end_of_interrupt(&self, slots: &mut [Slot], dma: &mut Dma) {
        for (function, slot) in self.functions.iter().zip(slots) {
            if function.command & MEMORY_ENABLED != 0 && slot.has_input() {
                slot.notify(0, dma);
            }
        }
    }
}

/// The register at `offset` in the BAR.
pub fn read(slot: &mut Slot, offset: u32) -> u32 {
    match (offset, slot.selected_queue()) {
        (FEATURES_SELECT, _) => slot.registers.features_select,
        (FEATURES, _) => slot.selected_features(),
        (CHANGE_VECTOR | QUEUE_VECTOR, _) => NO_VECTOR,
        (QUEUE_COUNT, _) => QUEUES as u32,
        (STATUS, _) => slot.registers.status,
        (QUEUE_SELECT, _) => slot.registers.queue_select as u32,
        (QUEUE_SIZE, Some(queue)) if queue.size == 0 => queue::MAX_SIZE.into(),
        (QUEUE_SIZE, Some(queue)) => queue.size.into(),
        (QUEUE_ENABLE, Some(queue)) => queue.ready.into(),
        (INTERRUPT_STATUS, _) => std::mem::take(&mut slot.registers.interrupting).into(),
        (CONFIGURATION.., _) => slot.configuration(offset - CONFIGURATION),
        _ => 0,
    }
}

pub fn write(slot: &mut Slot, offset: u32, value: u32, dma: &mut Dma) {
    let short = value as u16;
    match (offset, slot.selected_queue()) {
        (FEATURES_SELECT, _) => slot.registers.features_select = value,
        (STATUS, _) => slot.set_status(value & 0xff),
        (QUEUE_SELECT, _) => slot.registers.queue_select = short.into(),
        (QUEUE_SIZE, Some(queue)) => queue.size = short,
        (QUEUE_ENABLE, Some(queue)) => queue.ready = short == 1,
        (QUEUE_AREAS..COMMON_END, Some(queue)) => {
            queue.set_area_half((offset - QUEUE_AREAS) as usize / 8, offset & 4 != 0, value);
        }
        (NOTIFY, _) => slot.notify(short.into(), dma),
        _ => {}
    }
}
