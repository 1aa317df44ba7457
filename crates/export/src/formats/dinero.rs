//! Dinero IV's extended `din` format.

use super::{Writer, line::write_line};
use crate::step::Step;
use std::io::{self, Write};

pub struct Dinero<W> {
    pub output: W,
    pub physical: bool,
}

impl<W: Write> Writer for Dinero<W> {
    fn write(&mut self, step: &Step) -> io::Result<()> {
        let mut line = |start: &[u8; 2], address, physical, size| {
            write_line::<16>(
                &mut self.output,
                start,
                if self.physical { physical } else { address },
                b' ',
                size,
            )
        };
        if let Some(it) = step.instruction() {
            line(b"i ", it.address, it.physical, it.bytes.len() as u16)?;
        }
        for access in step.accesses {
            if access.kind.reads() {
                line(b"r ", access.address, access.physical, access.size)?;
            }
            if access.kind.writes() {
                line(b"w ", access.address, access.physical, access.size)?;
            }
        }
        Ok(())
    }
}
