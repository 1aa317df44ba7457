//! The block device (Virtio 1.2, section 5.2).

use super::{Device, Dma, Queue};
use crate::{disk::Disk, wire::Fields};
use std::io::{self, ErrorKind};

const HAS_LIMITS_AND_FLUSH: u32 = 1 << 1 | 1 << 2 | 1 << 9;
const MAX_SEGMENT_BYTES: u32 = 32 << 10;
const MAX_SEGMENTS: u32 = 32;

const READ: u32 = 0;
const WRITE: u32 = 1;
const FLUSH: u32 = 4;

pub struct Block(pub Disk);

impl Block {
    fn execute(&mut self, mut request: Fields, into: &mut [u8]) -> io::Result<()> {
        let kind = request.u32()?;
        let _ = request.u32()?;
        let sector = request.u64()?;
        match kind {
            READ => self.0.read(sector, into),
            WRITE => self.0.write(sector, request.0),
            FLUSH => self.0.flush(),
            _ => Err(ErrorKind::Unsupported.into()),
        }
    }
}

impl Device for Block {
    fn id(&self) -> u32 {
        2
    }

    fn features(&self) -> u32 {
        HAS_LIMITS_AND_FLUSH
    }

    fn configuration(&self) -> Vec<u8> {
        let limits = [MAX_SEGMENT_BYTES, MAX_SEGMENTS].map(u32::to_le_bytes);
        [&self.0.sectors().to_le_bytes(), limits.as_flattened()].concat()
    }

    fn serve(&mut self, _: usize, queue: &mut Queue, dma: &mut Dma) -> Option<()> {
        queue.serve(dma, |request, room| {
            let mut reply = vec![0; room];
            if let Some((status, data)) = reply.split_last_mut() {
                *status = match self.execute(Fields(request), data) {
                    Ok(()) => 0,
                    Err(error) if error.kind() == ErrorKind::Unsupported => 2,
                    Err(_) => 1,
                };
            }
            Some(reply)
        })
    }
}
