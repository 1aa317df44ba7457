//! The registers of one slot (Virtio 1.2, section 4.2.2).

use super::{Device, Queue, queue};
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

const INDIRECT_DESCRIPTORS: u32 = 1 << 28;
/// In the second word of features.
const VERSION_1: u32 = 1;
const DRIVER_OK: u32 = 4;
const NEEDS_RESET: u32 = 64;

#[derive(Default)]
struct Registers {
    status: u32,
    features_select: u32,
    queue_select: usize,
    queues: [Queue; 2],
    /// An interrupt has not been acknowledged yet.
    interrupting: bool,
    /// The line has an edge to make.
    edge: bool,
    /// Input is waiting for the driver to offer buffers.
    starved: bool,
}

/// A slot without a device has the ID 0, which Linux passes over.
#[derive(Default)]
pub struct Transport {
    device: Option<Box<dyn Device>>,
    registers: Registers,
}

impl Transport {
    pub fn new(device: impl Device + 'static) -> Self {
        Self {
            device: Some(Box::new(device)),
            registers: Registers::default(),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.device.is_none()
    }

    /// The four bytes from `offset` on.
    pub fn read(&self, offset: u32) -> u32 {
        let registers = &self.registers;
        let queue = registers.queues.get(registers.queue_select);
        match (offset, &self.device) {
            (MAGIC, _) => u32::from_le_bytes(*b"virt"),
            (VERSION, _) => 2,
            (DEVICE_ID, Some(device)) => device.id(),
            (FEATURES, Some(device)) => match registers.features_select {
                0 => device.features() | INDIRECT_DESCRIPTORS,
                1 => VERSION_1,
                _ => 0,
            },
            (QUEUE_MAX_SIZE, _) => queue.map_or(0, |_| queue::MAX_SIZE.into()),
            (QUEUE_READY, _) => queue.is_some_and(|queue| queue.ready).into(),
            (INTERRUPT_STATUS, _) => registers.interrupting.into(),
            (STATUS, _) => registers.status,
            // A length of all ones says that there is no such region.
            _ if offset & !4 == SHARED_MEMORY_LEN => u32::MAX,
            (CONFIGURATION.., Some(device)) => {
                let bytes = device
                    .configuration()
                    .into_iter()
                    .skip((offset - CONFIGURATION) as usize);
                bytes
                    .take(4)
                    .rev()
                    .fold(0, |word, byte| word << 8 | u32::from(byte))
            }
            _ => 0,
        }
    }

    pub fn write(&mut self, offset: u32, value: u32, dma: &mut Dma) {
        let has_input = self.has_input();
        let registers = &mut self.registers;
        match (offset, registers.queues.get_mut(registers.queue_select)) {
            (FEATURES_SELECT, _) => registers.features_select = value,
            (QUEUE_SELECT, _) => registers.queue_select = value as usize,
            (QUEUE_SIZE, Some(queue)) => queue.size = value as u16,
            (QUEUE_READY, Some(queue)) => queue.ready = value == 1,
            (QUEUE_AREAS..QUEUE_AREAS_END, Some(queue)) => {
                let (area, shift) = (
                    &mut queue.areas[(offset - QUEUE_AREAS) as usize / 16],
                    8 * (offset & 4),
                );
                *area = *area & !(u64::from(u32::MAX) << shift) | u64::from(value) << shift;
            }
            (STATUS, _) if value == 0 => *registers = Registers::default(),
            (STATUS, _) => registers.status = value,
            (QUEUE_NOTIFY, _) => self.notify(value as usize, dma),
            (INTERRUPT_ACKNOWLEDGE, _) => {
                registers.interrupting &= value & 1 == 0;
                // Input raises the interrupt first and arrives now, just before the driver looks for it.
                if has_input && value & 1 != 0 {
                    self.serve(0, dma);
                }
            }
            _ => {}
        }
    }

    fn notify(&mut self, index: usize, dma: &mut Dma) {
        if self.serve(index, dma) {
            self.interrupt();
        }
    }

    /// Says whether any buffer was used.
    fn serve(&mut self, index: usize, dma: &mut Dma) -> bool {
        let Registers {
            queues,
            status,
            starved,
            ..
        } = &mut self.registers;
        let (Some(device), Some(queue)) = (&mut self.device, queues.get_mut(index)) else {
            return false;
        };
        let before = queue.served;
        if *status & NEEDS_RESET == 0 && device.serve(index, queue, dma).is_none() {
            *status |= NEEDS_RESET;
        }
        let used = queue.served != before;
        if index == 0 {
            *starved = !used && device.has_input();
        }
        used
    }

    fn interrupt(&mut self) {
        self.registers.edge |= !std::mem::replace(&mut self.registers.interrupting, true);
    }

    fn has_input(&self) -> bool {
        self.registers.status & (DRIVER_OK | NEEDS_RESET) == DRIVER_OK
            && !self.registers.starved
            && self
                .device
                .as_ref()
                .is_some_and(|device| device.has_input())
    }

    pub fn take_interrupt(&mut self) -> bool {
        if self.has_input() {
            self.interrupt();
        }
        std::mem::take(&mut self.registers.edge)
    }
}
