//! Text for people: a line for each instruction, with its disassembly, and one for each access.

use super::Writer;
use crate::step::{Step, decode};
use iced_x86::{Formatter, IntelFormatter};
use std::io::{self, Write};
use tracefan_replay::{AccessKind, Event, InterruptKind, Task};

pub struct Text<W> {
    output: W,
    formatter: IntelFormatter,
    assembly: String,
    values: bool,
}

impl<W> Text<W> {
    pub fn new(output: W, values: bool) -> Self {
        let mut formatter = IntelFormatter::new();
        let options = formatter.options_mut();
        options.set_hex_prefix("0x");
        options.set_hex_suffix("");
        options.set_uppercase_hex(false);
        options.set_branch_leading_zeros(false);
        options.set_show_branch_size(false);
        options.set_space_after_operand_separator(true);
        Self {
            output,
            formatter,
            assembly: String::new(),
            values,
        }
    }
}

impl<W: Write> Writer for Text<W> {
    fn write(&mut self, step: &Step) -> io::Result<()> {
        if let Some(Task {
            pid,
            tid,
            name,
            thread_name,
            ..
        }) = step.task.filter(|_| step.task_changed)
        {
            writeln!(
                self.output,
                "# process {pid} {name:?}, thread {tid} {thread_name:?}"
            )?;
        }
        if let Some(instruction) = step.instruction() {
            self.assembly.clear();
            self.formatter
                .format(&decode(instruction), &mut self.assembly);
            let (mode, note) = (
                if step.is_user() { 'u' } else { 'k' },
                if step.completes() { "" } else { " ..." },
            );
            writeln!(
                self.output,
                "{:12} {mode} {:016x}  {}{note}",
                step.number, instruction.address, self.assembly
            )?;
        } else if let Event::Interrupt { vector, kind, .. } = step.event {
            let kind = if kind == InterruptKind::Exception {
                "exception"
            } else {
                "interrupt"
            };
            writeln!(self.output, "# {kind} {vector}")?;
        }
        step.accesses_with_values()
            .try_for_each(|(access, values)| {
                let kind = match access.kind {
                    AccessKind::Read => "read",
                    AccessKind::Write => "write",
                    AccessKind::Modify => "modify",
                };
                let (size, address, physical) = (access.size, access.address, access.physical);
                write!(
                    self.output,
                    "{:37}{kind} {size} at {address:#x}, physical {physical:#x}",
                    ""
                )?;
                let values = values
                    .into_iter()
                    .filter(|bytes| self.values && !bytes.is_empty());
                for (bytes, lead) in values.zip([", value", " to"]) {
                    write!(self.output, "{lead} 0x")?;
                    bytes
                        .iter()
                        .rev()
                        .try_for_each(|byte| write!(self.output, "{byte:02x}"))?;
                }
                writeln!(self.output)
            })
    }
}
