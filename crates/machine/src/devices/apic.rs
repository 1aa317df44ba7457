//! The local APIC of one CPU, with a TSC-deadline timer (Intel SDM volume 3, "Advanced
//! Programmable Interrupt Controller").

use serde::{Deserialize, Serialize};

pub const BASE: u64 = 0xfee0_0000;

const MSR_BASE: u32 = 0x1b;
const MSR_DEADLINE: u32 = 0x6e0;
const ENABLED: u64 = 0x800;
const BOOT_PROCESSOR: u64 = 0x100;

// Registers, by offset divided by 16.
const ID: usize = 0x02;
const VERSION: usize = 0x03;
const TASK_PRIORITY: usize = 0x08;
const END_OF_INTERRUPT: usize = 0x0b;
pub const END_OF_INTERRUPT_OFFSET: u32 = 16 * END_OF_INTERRUPT as u32;
const LOGICAL_ID: usize = 0x0d;
const IN_SERVICE: usize = 0x10;
const REQUESTED: usize = 0x20;
const COMMAND: usize = 0x30;
const COMMAND_DESTINATION: usize = 0x31;
const TIMER: usize = 0x32;
const LAST_LOCAL_VECTOR: usize = 0x37;
const REGISTERS: usize = 0x40;
const MASKED: u32 = 1 << 16;

/// An interrupt on its way, as the two words of the command register or of an I/O APIC's entry describe it.
#[derive(Clone, Copy)]
pub struct Message(pub [u32; 2]);

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Delivery {
    Fixed,
    /// To one of the CPUs that it is for.
    LowestPriority,
    Init,
    StartUp,
    /// NMIs and SMIs, which this machine lacks, and the end of an INIT.
    Ignored,
}

impl Message {
    pub fn vector(self) -> u8 {
        self.0[0] as u8
    }

    pub fn delivery(self) -> Delivery {
        let is_asserted = self.0[0] & 1 << 14 != 0;
        match self.0[0] >> 8 & 7 {
            0 => Delivery::Fixed,
            1 => Delivery::LowestPriority,
            5 if is_asserted => Delivery::Init,
            6 => Delivery::StartUp,
            _ => Delivery::Ignored,
        }
    }

    /// Logical destinations are those of the flat model, the only one that Linux uses here.
    pub fn is_for(self, apic: &Apic, is_sender: bool) -> bool {
        const BROADCAST: u8 = 0xff;
        let [command, destination] = self.0;
        let destination = (destination >> 24) as u8;
        let is_logical = command & 1 << 11 != 0;
        match command >> 18 & 3 {
            1 => is_sender,
            2 => true,
            3 => !is_sender,
            _ if is_logical => destination & apic.high_byte(LOGICAL_ID) != 0,
            _ => destination == BROADCAST || destination == apic.high_byte(ID),
        }
    }
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Apic {
    registers: [[u32; 16]; REGISTERS / 16],
    /// Zero while the timer is off.
    deadline: u64,
}

impl Apic {
    pub fn new(id: u8) -> Self {
        let mut apic = Self {
            registers: Default::default(),
            deadline: 0,
        };
        apic.registers_mut()[ID] = u32::from(id) << 24;
        apic.registers_mut()[VERSION] = 0x5_0014;
        apic.registers_mut()[TIMER..=LAST_LOCAL_VECTOR].fill(MASKED);
        apic
    }

    fn high_byte(&self, register: usize) -> u8 {
        (self.registers()[register] >> 24) as u8
    }

    fn registers(&self) -> &[u32] {
        self.registers.as_flattened()
    }

    fn registers_mut(&mut self) -> &mut [u32] {
        self.registers.as_flattened_mut()
    }

    /// The highest vector in the eight registers from `bank` on.
    fn highest(&self, bank: usize) -> Option<u8> {
        let words = &self.registers()[bank..bank + 8];
        words
            .iter()
            .rposition(|&word| word != 0)
            .map(|index| (index * 32) as u8 + words[index].ilog2() as u8)
    }

    fn set(&mut self, bank: usize, vector: u8, value: bool) {
        let word = &mut self.registers_mut()[bank + usize::from(vector / 32)];
        *word = *word & !(1 << (vector % 32)) | u32::from(value) << (vector % 32);
    }

    pub fn request(&mut self, vector: u8) {
        self.set(REQUESTED, vector, true);
    }

    pub fn deliverable(&self) -> Option<u8> {
        let vector = self.highest(REQUESTED)?;
        let priority = self
            .highest(IN_SERVICE)
            .unwrap_or(0)
            .max(self.registers()[TASK_PRIORITY] as u8);
        (vector >> 4 > priority >> 4).then_some(vector)
    }

    pub fn acknowledge(&mut self) -> Option<u8> {
        let vector = self.deliverable()?;
        self.set(REQUESTED, vector, false);
        self.set(IN_SERVICE, vector, true);
        Some(vector)
    }

    pub fn deadline(&self) -> Option<u64> {
        Some(self.deadline).filter(|&deadline| deadline != 0)
    }

    pub fn advance(&mut self, time: u64) {
        if self.deadline().is_some_and(|deadline| deadline <= time) {
            self.deadline = 0;
            let entry = self.registers()[TIMER];
            if entry & MASKED == 0 {
                self.request(entry as u8);
            }
        }
    }

    pub fn read(&self, offset: u32) -> u32 {
        self.registers()
            .get(offset as usize / 16)
            .copied()
            .unwrap_or(0)
    }

    /// Gives the interrupt that the write sends, if any.
    pub fn write(&mut self, offset: u32, value: u32) -> Option<Message> {
        match offset as usize / 16 {
            END_OF_INTERRUPT => {
                if let Some(vector) = self.highest(IN_SERVICE) {
                    self.set(IN_SERVICE, vector, false);
                }
            }
            COMMAND => return Some(Message([value, self.registers()[COMMAND_DESTINATION]])),
            ID | VERSION | IN_SERVICE..COMMAND | REGISTERS.. => {}
            register => self.registers_mut()[register] = value,
        }
        None
    }

    pub fn read_msr(&self, index: u32) -> u64 {
        match index {
            MSR_BASE if self.high_byte(ID) == 0 => BASE | ENABLED | BOOT_PROCESSOR,
            MSR_BASE => BASE | ENABLED,
            MSR_DEADLINE => self.deadline,
            _ => 0,
        }
    }

    pub fn write_msr(&mut self, index: u32, value: u64) {
        if index == MSR_DEADLINE {
            self.deadline = value;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_lower_priority_waits_for_the_end_of_interrupt() {
        let mut apic = Apic::new(0);
        apic.request(0x21);
        apic.request(0xec);
        assert_eq!(apic.acknowledge(), Some(0xec));
        assert_eq!(apic.acknowledge(), None);
        apic.write(0xb0, 0);
        assert_eq!(apic.acknowledge(), Some(0x21));
    }

    #[test]
    fn the_timer_fires_once_at_its_deadline() {
        let mut apic = Apic::new(0);
        apic.write(0x320, 0x4_00ec);
        apic.write_msr(MSR_DEADLINE, 100);
        apic.advance(99);
        assert_eq!(apic.deliverable(), None);
        apic.advance(100);
        assert_eq!((apic.deliverable(), apic.deadline()), (Some(0xec), None));
    }
}
