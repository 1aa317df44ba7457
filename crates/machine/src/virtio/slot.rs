//! A device with its queues, its status and its interrupt: all that is the same on both transports.

use super::{Device, Queue};
use crate::Dma;

const INDIRECT_DESCRIPTORS: u32 = 1 << 28;
/// In the second word of features.
const VERSION_1: u32 = 1;
const DRIVER_OK: u32 = 4;
const NEEDS_RESET: u32 = 64;
pub const QUEUES: usize = 2;

/// What a reset clears.
#[derive(Default)]
pub(super) struct Registers {
    pub status: u32,
    pub features_select: u32,
    pub queue_select: usize,
    queues: [Queue; QUEUES],
    /// An interrupt has not been acknowledged yet.
    pub interrupting: bool,
    /// The line has an edge to make.
    edge: bool,
    /// Input is waiting for the driver to offer buffers.
    starved: bool,
}

#[derive(Default)]
pub struct Slot {
    device: Option<Box<dyn Device>>,
    pub(super) registers: Registers,
}

impl Slot {
    pub fn new(device: impl Device + 'static) -> Self {
        Self {
            device: Some(Box::new(device)),
            registers: Registers::default(),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.device.is_none()
    }

    /// Zero without a device.
    pub(super) fn device_id(&self) -> u32 {
        self.device.as_ref().map_or(0, |device| device.id())
    }

    pub(super) fn selected_features(&self) -> u32 {
        match (&self.device, self.registers.features_select) {
            (Some(device), 0) => device.features() | INDIRECT_DESCRIPTORS,
            (Some(_), 1) => VERSION_1,
            _ => 0,
        }
    }

    /// The four bytes of the device's configuration from `offset` on.
    pub(super) fn configuration(&self, offset: u32) -> u32 {
        let device = self.device.as_ref();
        device.map_or(0, |device| word_at(&device.configuration(), offset))
    }

    pub(super) fn selected_queue(&mut self) -> Option<&mut Queue> {
        self.registers.queues.get_mut(self.registers.queue_select)
    }

    pub(super) fn set_status(&mut self, status: u32) {
        if status == 0 {
            self.registers = Registers::default();
        }
        self.registers.status = status;
    }

    pub(super) fn notify(&mut self, index: usize, dma: &mut Dma) {
        if self.serve(index, dma) {
            self.interrupt();
        }
    }

    /// Says whether any buffer was used.
    pub(super) fn serve(&mut self, index: usize, dma: &mut Dma) -> bool {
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

    pub(super) fn has_input(&self) -> bool {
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

/// The four bytes from `offset` on, with zeros beyond the end.
pub(super) fn word_at(bytes: &[u8], offset: u32) -> u32 {
    let bytes = bytes.iter().skip(offset as usize).take(4);
    bytes
        .rev()
        .fold(0, |word, &byte| word << 8 | u32::from(byte))
}
