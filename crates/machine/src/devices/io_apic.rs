//! The I/O APIC. Every line of this machine is edge-triggered.

use super::{Processors, apic::Message};
use serde::{Deserialize, Serialize};

pub const BASE: u64 = 0xfec0_0000;

const LINES: usize = 24;
const SELECT: u32 = 0;
const WINDOW: u32 = 0x10;
const FIRST_ENTRY: usize = 0x10;
const MASKED: u32 = 1 << 16;
const VECTOR_AND_MODES: u32 = 0xfff;

#[derive(Clone, Serialize, Deserialize)]
pub struct IoApic {
    selected: u8,
    /// The lower and upper half of each redirection entry.
    entries: [[u32; 2]; LINES],
    /// Edges that came while their line was masked.
    held: u32,
}

impl Default for IoApic {
    fn default() -> Self {
        Self {
            selected: 0,
            entries: [[MASKED, 0]; LINES],
            held: 0,
        }
    }
}

impl IoApic {
    fn selected_word(&self) -> usize {
        usize::from(self.selected).wrapping_sub(FIRST_ENTRY)
    }

    pub fn read(&self, offset: u32) -> u32 {
        match (offset, self.selected) {
            (SELECT, selected) => selected.into(),
            (WINDOW, 1) => (LINES as u32 - 1) << 16 | 0x11,
            (WINDOW, _) => self
                .entries
                .as_flattened()
                .get(self.selected_word())
                .copied()
                .unwrap_or(0),
            _ => 0,
        }
    }

    pub fn write(&mut self, offset: u32, value: u32, processors: &mut Processors) {
        let word = self.selected_word();
        if offset == SELECT {
            self.selected = value as u8;
        } else if offset == WINDOW && word < 2 * LINES {
            self.entries.as_flattened_mut()[word] = value;
            if self.held >> (word / 2) & 1 != 0 {
                self.pulse(word as u32 / 2, processors);
            }
        }
    }

    pub fn pulse(&mut self, line: u32, processors: &mut Processors) {
        let [entry, destination] = self.entries[line as usize];
        self.held |= 1 << line;
        if entry & MASKED == 0 {
            self.held &= !(1 << line);
            processors.interrupt_from_device(Message([entry & VECTOR_AND_MODES, destination]));
        }
    }
}
