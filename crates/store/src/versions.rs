//! Reads what has changed between format versions. Nothing else names the modules of the earlier ones.

use crate::{
    Error, Event, Header, IntervalStats, Receipt, checkpoint::StoredCpu, file::Sections,
    pages::PageRef, read_event, v1, v2,
};

impl Sections {
    /// With the recording's id.
    pub fn header(&mut self) -> Result<(u64, Header), Error> {
        match self.version {
            1 => self
                .next_value()
                .map(|(id, old)| (id, v1::Header::into(old))),
            2 => self
                .next_value()
                .map(|(id, old)| (id, v2::Header::into(old))),
            _ => self.next_value(),
        }
    }

    /// Its CPUs, and the root of its page map.
    pub fn checkpoint(&mut self) -> Result<(Vec<StoredCpu>, Vec<PageRef>), Error> {
        if self.version == 1 {
            let (registers, root): v1::Checkpoint = self.next_value()?;
            return Ok((vec![StoredCpu::from(registers)], root));
        }
        Ok((self.next_value()?, self.next_value()?))
    }

    pub fn stats(&mut self) -> Result<IntervalStats, Error> {
        match self.version {
            1 | 2 => self.next_value().map(v1::IntervalStats::into),
            _ => self.next_value(),
        }
    }

    /// Takes one from the front of the file's `log`.
    #[inline]
    pub fn event(&self, log: &mut &[u8]) -> Result<Event, Error> {
        match self.version {
            1 => self.decode(log).map(v1::Event::into),
            _ => read_event(log).ok_or_else(|| self.damaged("its log has an invalid event")),
        }
    }

    pub fn receipt(&mut self) -> Result<Receipt, Error> {
        match self.version {
            1 => self.next_value().map(v1::Receipt::into),
            _ => self.next_value(),
        }
    }
}
