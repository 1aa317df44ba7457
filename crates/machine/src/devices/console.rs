//! The serial port: the kernel's messages go out, and a byte comes in to wake init.

use crate::Error;
use serde::{Deserialize, Serialize};
use std::{
    cell::Cell,
    convert::Infallible,
    io::{self, Write},
    ops::Range,
};
use vm_superio::{Serial, SerialState, Trigger, serial::NoEvents};

pub const PORTS: Range<u16> = 0x3f8..0x400;
pub const IRQ: u32 = 4;

/// Enough for the whole of a boot.
const KEPT_BYTES: usize = 128 << 10;
/// A guest must not fill the host's disk through its console.
const MAX_LOG_BYTES: usize = 64 << 20;
const MAX_LINE_BYTES: usize = 4096;

#[derive(Default)]
struct Line(Cell<bool>);

impl Trigger for Line {
    type E = Infallible;

    fn trigger(&self) -> Result<(), Infallible> {
        self.0.set(true);
        Ok(())
    }
}

struct Messages {
    recent: Vec<u8>,
    /// Where in `recent` the line starts that has not ended yet.
    line_start: usize,
    /// The line that the last byte ended, unless it was a repetition.
    ended: Option<Range<usize>>,
    total: usize,
    log: Box<dyn Write>,
}

impl Messages {
    fn new(log: Box<dyn Write>, so_far: &[u8]) -> Self {
        let mut messages = Self {
            recent: Vec::new(),
            line_start: 0,
            ended: None,
            total: 0,
            log,
        };
        for &byte in so_far {
            messages.push(byte);
        }
        messages.ended = None;
        messages
    }

    fn push(&mut self, byte: u8) {
        self.ended = None;
        if byte == b'\r' {
            return;
        }
        self.recent.push(byte);
        if byte == b'\n' || self.recent.len() - self.line_start == MAX_LINE_BYTES {
            self.end_line();
        }
    }

    fn end_line(&mut self) {
        if self.line_start > 2 * KEPT_BYTES {
            self.recent.drain(..KEPT_BYTES);
            self.line_start -= KEPT_BYTES;
        }
        let (earlier, line) = self.recent.split_at(self.line_start);
        // While the early console is there too, each message comes twice, with the same time stamp.
        if line.starts_with(b"[") && earlier.ends_with(line) {
            self.recent.truncate(self.line_start);
            return;
        }
        self.total += line.len();
        if self.total <= MAX_LOG_BYTES {
            // The log is an aid. A disk too full for it is reported by the recording.
            let _ = self.log.write_all(line);
        }
        self.ended = Some(self.line_start..self.recent.len());
        self.line_start = self.recent.len();
    }
}

impl Drop for Messages {
    fn drop(&mut self) {
        self.end_line();
    }
}

impl Write for Messages {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        for &byte in bytes {
            self.push(byte);
        }
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

#[derive(Default, Serialize, Deserialize)]
pub struct ConsoleState {
    registers: Option<[u8; 9]>,
    messages: Vec<u8>,
}

fn registers(state: &mut SerialState) -> [&mut u8; 9] {
    [
        &mut state.baud_divisor_low,
        &mut state.baud_divisor_high,
        &mut state.interrupt_enable,
        &mut state.interrupt_identification,
        &mut state.line_control,
        &mut state.line_status,
        &mut state.modem_control,
        &mut state.modem_status,
        &mut state.scratch,
    ]
}

pub struct Console(Serial<Line, NoEvents, Messages>);

impl Console {
    pub fn new(state: ConsoleState) -> Self {
        let mut serial = SerialState::default();
        for (to, value) in registers(&mut serial)
            .into_iter()
            .zip(state.registers.into_iter().flatten())
        {
            *to = value;
        }
        let messages = Messages::new(Box::new(io::sink()), &state.messages);
        Self(
            Serial::from_state(&serial, Line::default(), NoEvents, messages)
                .expect("the input buffer is empty"),
        )
    }

    pub fn log_to(&mut self, log: Box<dyn Write>) {
        let messages = self.0.writer_mut();
        *messages = Messages::new(log, &messages.recent);
    }

    pub fn state(&self) -> ConsoleState {
        ConsoleState {
            registers: Some(registers(&mut self.0.state()).map(|register| *register)),
            messages: self.0.writer().recent.clone(),
        }
    }

    pub fn read(&mut self, port: u16) -> u8 {
        self.0.read((port - PORTS.start) as u8)
    }

    /// Gives the line of the messages that `value` ends, if it ends one.
    pub fn write(&mut self, port: u16, value: u8) -> Option<&[u8]> {
        // Neither the line nor the messages can fail.
        let _ = self.0.write((port - PORTS.start) as u8, value);
        let messages = self.0.writer_mut();
        let line = messages.ended.take()?;
        Some(&messages.recent[line])
    }

    pub fn ring(&mut self) {
        // A full buffer rings loudly enough.
        let _ = self.0.enqueue_raw_bytes(b"\n");
    }

    pub fn take_interrupt(&self) -> bool {
        self.0.interrupt_evt().0.take()
    }

    /// What follows `marker` in the last line that has it. Guest text must not steer the user's terminal.
    pub fn last_line_with(&self, marker: &str) -> Option<String> {
        let text = String::from_utf8_lossy(&self.0.writer().recent);
        let rest = text
            .lines()
            .rev()
            .filter(|line| !line.is_empty())
            .find_map(|line| Some(line.split_once(marker)?.1))?;
        Some(
            rest.trim_end_matches(" ]---")
                .chars()
                .filter(|c| !c.is_control())
                .take(300)
                .collect(),
        )
    }

    /// The best account of why the guest stopped as `how` says.
    pub fn explain(&self, how: &'static str) -> Error {
        let panic = self.last_line_with("Kernel panic - not syncing: ");
        let starved = [
            "Out of memory: ",
            "Initramfs unpacking failed: write error",
            "page allocation failure",
        ];
        match panic {
            Some(panic)
                if ["memory", "alloc"].iter().any(|word| panic.contains(word))
                    || starved
                        .iter()
                        .any(|marker| self.last_line_with(marker).is_some()) =>
            {
                Error::Memory(format!("the kernel panicked with \"{panic}\""))
            }
            Some(panic) => Error::Panic(panic),
            None => Error::Stopped {
                how,
                last_words: self.last_line_with("").unwrap_or_else(|| "none".into()),
            },
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_message_from_both_consoles_counts_once() {
        let mut console = Console::new(ConsoleState::default());
        let written = "[1.0] a\r\n[1.0] a\r\n[1.1] a\r\nplain\nplain\n".bytes();
        let lines = written.filter_map(|byte| console.write(PORTS.start, byte).map(Vec::from));
        let expected = b"[1.0] a\n[1.1] a\nplain\nplain\n";
        assert_eq!(lines.collect::<Vec<_>>().concat(), expected);
        assert_eq!(console.state().messages, expected);
    }
}
