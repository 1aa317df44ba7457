//! Text for people: a line for each instruction, with its disassembly, and one for each access.

use iced_x86::{Formatter, IntelFormatter};
use std::io::{self, Write};
use tracefan_replay::{Access, AccessKind, InterruptKind, Privilege};
use tracefan_stream::{
    chunk::{Chunk, Code},
    step::{Action, Step, decode},
};
use tracefan_text::words::printable;

const LABEL_COLUMN: usize = 56;

fn formatter() -> IntelFormatter {
    let mut formatter = IntelFormatter::new();
    let options = formatter.options_mut();
    options.set_hex_prefix("0x");
    options.set_hex_suffix("");
    options.set_uppercase_hex(false);
    options.set_branch_leading_zeros(false);
    options.set_show_branch_size(false);
    options.set_space_after_operand_separator(true);
    formatter
}

/// For each instruction of a block: its mode, its address, its disassembly, and its function and line if it has a label.
fn disassemble(code: &Code, formatter: &mut IntelFormatter) -> Vec<String> {
    let lines = code
        .block()
        .instructions()
        .enumerate()
        .map(|(index, instruction)| {
            let mode = match instruction.privilege {
                Privilege::User => 'u',
                Privilege::Kernel => 'k',
            };
            let mut line = format!("{mode} {:016x}  ", instruction.address);
            formatter.format(&decode(instruction), &mut line);
            if let Some(label) = &code.label {
                line = format!(
                    "{line:LABEL_COLUMN$} ; {}",
                    printable(&label.symbol.function)
                );
                if let Some(Some(source)) = label.lines.get(index) {
                    line = format!("{line} {}", printable(source));
                }
            }
            line
        });
    lines.collect()
}

fn write_access(output: &mut Vec<u8>, access: &Access, values: [&[u8]; 2]) -> io::Result<()> {
    let kind = match access.kind {
        AccessKind::Read => "read",
        AccessKind::Write => "write",
        AccessKind::Modify => "modify",
    };
    let Access {
        size,
        address,
        physical,
        ..
    } = access;
    output.extend_from_slice(&[b' '; 37]);
    write!(
        output,
        "{kind} {size} at {address:#x}, physical {physical:#x}"
    )?;
    let values = values.into_iter().filter(|bytes| !bytes.is_empty());
    for (bytes, lead) in values.zip([", value", " to"]) {
        write!(output, "{lead} 0x")?;
        for byte in bytes.iter().rev() {
            write!(output, "{byte:02x}")?;
        }
    }
    writeln!(output)
}

fn write_step(output: &mut Vec<u8>, step: &Step, lines: &[&Vec<String>]) -> io::Result<()> {
    if step.cpu_changed
        && let Some(cpu) = step.cpu
    {
        writeln!(output, "# cpu {cpu}")?;
    }
    if step.task_changed
        && let Some(task) = step.task
    {
        writeln!(
            output,
            "# process {} {:?}, thread {} {:?}",
            task.pid, task.name, task.tid, task.thread_name
        )?;
    }
    match step.action {
        Action::Instruction {
            code,
            index,
            completes,
            ..
        } => {
            let note = if completes { "" } else { " ..." };
            writeln!(output, "{:12} {}{note}", step.number, lines[code][index])?;
        }
        Action::Interrupt {
            vector,
            kind: InterruptKind::Exception,
        } => writeln!(output, "# exception {vector}")?,
        Action::Interrupt { vector, .. } => writeln!(output, "# interrupt {vector}")?,
    }
    for (access, values) in step.accesses_with_values() {
        write_access(output, access, values)?;
    }
    Ok(())
}

pub fn format(chunk: &Chunk, output: &mut Vec<u8>) -> io::Result<()> {
    let mut formatter = formatter();
    let lines = chunk.prepared(|code| disassemble(code, &mut formatter));
    chunk.for_each_step(|step| write_step(output, step, &lines))
}
