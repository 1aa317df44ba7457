//! The registers of one slot on the MMIO transport (Virtio 1.2, section 4.2.2).
//!
//! A slot without a device has the ID 0, which Linux passes over.

use super::{Slot, queue};
use crate::Dma;

const MAGIC: u32 = 0x00;
const VERSION: u32 = 0x04;
const DEVICE_ID: u32 = 0x08;
const FEATURES: u32 = 0x10;
const FEATURES_SELECT: u32 = 0x14;
const QUEUE_SELECT: u32 = 0x30;
const QUEUE_MAX_SIZE: u32 = 0x34;
const QUEUE_SIZE: u32 = 0x38;
const QUEUE_READY: u32 = 0x44;
const QUEUE_NOTIFY: u32 = 0x50;
const INTERRUPT_STATUS: u32 = 0x60;
const INTERRUPT_ACKNOWLEDGE: u32 = 0x64;
const STATUS: u32 = 0x70;
const QUEUE_AREAS: u32 = 0x80;
const QUEUE_AREAS_END: u32 = 0xa8;
const SHARED_MEMORY_LEN: u32 = 0xb0;
const CONFIGURATION: u32 = 0x100;

/// The four bytes from `offset` on.
pub fn read(slot: &mut Slot, offset: u32) -> u32 {
    match offset {
        MAGIC => u32::from_le_bytes(*b"virt"),
        VERSION => 2,
        DEVICE_ID => slot.device_id(),
        FEATURES => slot.selected_features(),
        QUEUE_MAX_SIZE => slot.selected_queue().map_or(0, |_| queue::MAX_SIZE.into()),
        QUEUE_READY => slot.selected_queue().map_or(0, |queue| queue.ready.into()),
        INTERRUPT_STATUS => slot.registers.interrupting.into(),
        STATUS => slot.registers.status,
        // A length of all ones says that there is no such region.
        _ if offset & !4 == SHARED_MEMORY_LEN => u32::MAX,
        CONFIGURATION.. => slot.configuration(offset - CONFIGURATION),
        _ => 0,
    }
}

pub fn write(slot: &mut Slot, offset: u32, value: u32, dma: &mut Dma) {
    match (offset, slot.selected_queue()) {
        (FEATURES_SELECT, _) => slot.registers.features_select = value,
        (QUEUE_SELECT, _) => slot.registers.queue_select = value as usize,
        (QUEUE_SIZE, Some(queue)) => queue.size = value as u16,
        (QUEUE_READY, Some(queue)) => queue.ready = value == 1,
        (QUEUE_AREAS..QUEUE_AREAS_END, Some(queue)) => {
            queue.set_area_half((offset - QUEUE_AREAS) as usize / 16, offset & 4 != 0, value);
        }
        (STATUS, _) => slot.set_status(value),
        (QUEUE_NOTIFY, _) => slot.notify(value as usize, dma),
        (INTERRUPT_ACKNOWLEDGE, _) if value & 1 != 0 => {
            slot.registers.interrupting = false;
            // Input raises the interrupt first and arrives now, just before the driver looks for it.
            if slot.has_input() {
                slot.serve(0, dma);
            }
        }
        _ => {}
    }
}
