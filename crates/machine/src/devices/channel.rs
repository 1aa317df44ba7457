//! The host's end of init's calls; see [`tracefan_guest_images::protocol`].

use crate::{Dma, Error, Launch, Milestone, Remark, Streams, Window};
use std::io;
use tracefan_cpu::{PAGE_SIZE, Physical, Virtual, gpr};
use tracefan_guest_images::protocol::{ARGUMENT_SHIFT, BUFFER_BYTES, call, result};

#[derive(Default)]
pub struct Channel {
    pub job: Option<Launch>,
    pub streams: Option<Streams>,
    pub result: u32,
    /// What init said that the kernel has drivers for.
    pub drivers: u8,
    pub window: Window,
    /// The last that init gave of each kind.
    pub left_behind: Option<Remark>,
    pub unsaved: Option<Remark>,
    /// The last that the output complained of.
    pub missing_library: Option<Remark>,
    /// Some call was told to wait for the doorbell.
    waiting: bool,
}

fn read(dma: &mut Dma, pages: &[Physical], len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    for (part, &page) in bytes.chunks_mut(PAGE_SIZE).zip(pages) {
        dma.read(page, part);
    }
    bytes
}

fn read_number(dma: &mut Dma, pages: &[Physical], len: usize) -> u64 {
    let bytes = read(dma, pages, len);
    bytes.try_into().map_or(0, u64::from_le_bytes)
}

fn write(dma: &mut Dma, pages: &[Physical], bytes: &[u8]) -> u32 {
    for (part, &page) in bytes.chunks(PAGE_SIZE).zip(pages) {
        dma.write(page, part);
    }
    bytes.len() as u32
}

impl Channel {
    pub fn new(drivers: u8) -> Self {
        Self {
            drivers,
            ..Self::default()
        }
    }

    pub fn has_news(&mut self) -> bool {
        let news = self.waiting
            && self
                .streams
                .as_ref()
                .is_some_and(|streams| streams.waker.take());
        self.waiting &= !news;
        news
    }

    pub fn call(&mut self, number: u32, dma: &mut Dma) -> Result<Option<Milestone>, Error> {
        let registers = dma.cpu.gpr();
        let buffer = Virtual(registers[gpr::RDI]);
        let len = (registers[gpr::RSI] as usize).min(BUFFER_BYTES);
        let Some(pages) = dma.pages(buffer, len) else {
            self.result = result::UNMAPPED;
            return Ok(None);
        };
        self.result = 0;
        let (number, argument) = (number % (1 << ARGUMENT_SHIFT), number >> ARGUMENT_SHIFT);
        match (number, &mut self.job, &mut self.streams) {
            (call::READY, ..) => {
                self.drivers = read(dma, &pages, len).first().copied().unwrap_or(0);
                return Ok(Some(Milestone::Ready));
            }
            (call::WINDOW, ..) => self.result = self.window.get(),
            (call::START, ..) => return Ok(Some(Milestone::Started)),
            (call::EXIT, ..) => {
                return Ok(read(dma, &pages, len)
                    .first()
                    .map(|&code| Milestone::Exited(code)));
            }
            (call::FAIL, ..) => {
                let reason =
                    String::from_utf8_lossy(&read(dma, &pages, len)).replace(char::is_control, " ");
                let cause = io::Error::from_raw_os_error(argument as i32);
                return Err(Error::Init(match argument {
                    0 => reason,
                    _ if reason.is_empty() => cause.to_string(),
                    _ => format!("{reason}: {cause}"),
                }));
            }
            (call::LEFT_BEHIND, ..) => {
                self.left_behind = Some(Remark::left_behind(&read(dma, &pages, len)));
            }
            (call::UNSAVED, Some(job), _) => {
                let list = read(dma, &pages, len);
                self.unsaved = Some(Remark::unsaved(&list, argument, &job.directory));
            }
            (call::UNREAD, _, Some(streams)) => {
                streams.leave(argument, read_number(dma, &pages, len));
            }
            (call::SEEK, _, Some(streams)) => streams.seek(argument, read_number(dma, &pages, len)),
            (call::READ_JOB, Some(job), _) => {
                self.result = write(dma, &pages, &job.next_bytes(len)?)
            }
            (call::READ, _, Some(streams)) if len == BUFFER_BYTES => {
                self.result = streams
                    .read(argument)
                    .map_or(result::LATER, |bytes| write(dma, &pages, &bytes));
            }
            (call::WRITE, _, Some(streams)) => {
                let bytes = read(dma, &pages, len);
                if let Some(remark) = Remark::missing_library(&bytes) {
                    self.missing_library = Some(remark);
                }
                self.result = streams.write(argument, bytes);
            }
            _ => {}
        }
        self.waiting |= self.result == result::LATER;
        Ok(None)
    }
}
