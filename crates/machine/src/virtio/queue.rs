//! A split virtqueue (Virtio 1.2, section 2.7), read and written through the journal.

use crate::{Dma, wire::Fields};
use std::ops::Range;
use tracefan_cpu::Physical;

pub const MAX_SIZE: u16 = 64;
/// With the size of a queue, this bounds what one notification can add to the log.
const MAX_CHAIN_BYTES: u64 = 2 << 20;
const MAX_INDIRECT_BYTES: u32 = 16 << 10;
const DESCRIPTOR_BYTES: usize = 16;

const NEXT: u16 = 1;
const WRITE: u16 = 2;
const INDIRECT: u16 = 4;

#[derive(Default)]
pub struct Queue {
    pub size: u16,
    pub ready: bool,
    /// The descriptor table, the available ring and the used ring.
    pub areas: [u64; 3],
    /// How many chains have been taken and given back.
    pub served: u16,
}

/// The buffers of one request, with neighbours joined.
#[derive(Default)]
struct Chain {
    readable: Vec<Range<u64>>,
    writable: Vec<Range<u64>>,
}

fn read(dma: &mut Dma, address: u64, len: usize) -> Option<Vec<u8>> {
    let mut bytes = vec![0; len];
    dma.read(Physical(address), &mut bytes).map(|()| bytes)
}

fn total(buffers: &[Range<u64>]) -> u64 {
    buffers.iter().map(|buffer| buffer.end - buffer.start).sum()
}

impl Queue {
    /// Drivers write an area's address in two halves.
    pub fn set_area_half(&mut self, area: usize, is_upper: bool, half: u32) {
        let shift = if is_upper { 32 } else { 0 };
        let kept = self.areas[area] & !(u64::from(u32::MAX) << shift);
        self.areas[area] = kept | u64::from(half) << shift;
    }

    fn place(&self, area: usize, offset: usize) -> u64 {
        self.areas[area].wrapping_add(offset as u64)
    }

    fn chain(&self, head: u16, dma: &mut Dma) -> Option<Chain> {
        let mut chain = Chain::default();
        let mut index = head;
        let mut table = None::<Vec<u8>>;
        // A longer chain is a loop.
        for _ in 0..usize::from(MAX_SIZE) + MAX_INDIRECT_BYTES as usize / DESCRIPTOR_BYTES {
            let offset = usize::from(index) * DESCRIPTOR_BYTES;
            let descriptor = match &table {
                Some(table) => table.get(offset..offset + DESCRIPTOR_BYTES)?.to_vec(),
                None if index < self.size => read(dma, self.place(0, offset), DESCRIPTOR_BYTES)?,
                None => return None,
            };
            let mut fields = Fields(&descriptor);
            let address = fields.u64().ok()?;
            let len = fields.u32().ok()?;
            let flags = fields.u16().ok()?;
            if flags & INDIRECT != 0 {
                (table.is_none() && len <= MAX_INDIRECT_BYTES).then_some(())?;
                table = Some(read(dma, address, len as usize)?);
                index = 0;
                continue;
            }
            let buffers = if flags & WRITE == 0 {
                &mut chain.readable
            } else {
                &mut chain.writable
            };
            let end = address.checked_add(len.into())?;
            match buffers.last_mut() {
                Some(last) if last.end == address => last.end = end,
                _ => buffers.push(address..end),
            }
            if flags & NEXT == 0 {
                return (total(&chain.readable) + total(&chain.writable) <= MAX_CHAIN_BYTES)
                    .then_some(chain);
            }
            index = fields.u16().ok()?;
        }
        None
    }

    /// Gives `answer` the bytes of each waiting request and the room for its reply, until it has no reply.
    pub fn serve(
        &mut self,
        dma: &mut Dma,
        mut answer: impl FnMut(&[u8], usize) -> Option<Vec<u8>>,
    ) -> Option<()> {
        (self.ready && (1..=MAX_SIZE).contains(&self.size)).then_some(())?;
        let word = |dma: &mut Dma, address| Fields(&read(dma, address, 2)?).u16().ok();
        let offered = word(dma, self.place(1, 2))?;
        let before = self.served;
        (offered.wrapping_sub(self.served) <= self.size).then_some(())?;
        while self.served != offered {
            let position = usize::from(self.served % self.size);
            let head = word(dma, self.place(1, 4 + 2 * position))?;
            let Chain { readable, writable } = self.chain(head, dma)?;
            let mut request = Vec::new();
            for buffer in readable {
                request.extend(read(
                    dma,
                    buffer.start,
                    (buffer.end - buffer.start) as usize,
                )?);
            }
            let room = total(&writable) as usize;
            let Some(mut reply) = answer(&request, room) else {
                break;
            };
            reply.truncate(room);
            let mut rest = reply.as_slice();
            for buffer in writable {
                let part =
                    rest.split_off(..rest.len().min((buffer.end - buffer.start) as usize))?;
                if !part.is_empty() {
                    dma.write(Physical(buffer.start), part)?;
                }
            }
            let used = [head.into(), reply.len() as u32].map(u32::to_le_bytes);
            dma.write(
                Physical(self.place(2, 4 + 8 * position)),
                used.as_flattened(),
            )?;
            self.served = self.served.wrapping_add(1);
        }
        if self.served != before {
            dma.write(Physical(self.place(2, 2)), &self.served.to_le_bytes())?;
        }
        Some(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::sync::Arc;
    use tracefan_cpu::{Cpu, Layout, Model, Ram, State, Virtual};

    const TABLE: u64 = 0x1000;

    /// Offers one chain, given as address, length and flags of descriptors that all lead to the first, and
    /// gives the request that the device got.
    fn offer(descriptors: &[(u64, u32, u16)]) -> Option<Vec<u8>> {
        let ram = Arc::new(Ram::new(Layout::new(4 << 20).unwrap()).unwrap());
        for (place, &(address, len, flags)) in (TABLE..).step_by(DESCRIPTOR_BYTES).zip(descriptors)
        {
            let words = [address, u64::from(len) | u64::from(flags) << 32];
            ram.write(Physical(place), words.map(u64::to_le_bytes).as_flattened());
        }
        ram.write(Physical(0x2002), &[1]);
        ram.write(Physical(0x4000), b"ping");
        let mut cpu = Cpu::new(
            Model::V2,
            ram,
            Box::new(()),
            &State::long_mode(Physical(0), Virtual(0)),
        );
        let mut queue = Queue {
            size: 4,
            ready: true,
            areas: [TABLE, 0x2000, 0x3000],
            served: 0,
        };
        let mut got = None;
        queue.serve(&mut Dma::new(&mut cpu, &mut Vec::new()), |request, _| {
            got.replace(request.into())
        })?;
        got
    }

    #[test]
    fn an_indirect_table_leads_to_its_buffers() {
        assert_eq!(
            offer(&[(TABLE + 16, 16, INDIRECT), (0x4000, 4, 0)]),
            Some(b"ping".into())
        );
    }

    #[test]
    fn a_chain_that_loops_or_leaves_memory_is_refused() {
        for descriptor in [
            (0x4000, 4, NEXT),
            (TABLE, 16, INDIRECT),
            (1 << 40, 4, 0),
            (u64::MAX, 4, 0),
            (0, u32::MAX, WRITE),
        ] {
            assert_eq!(offer(&[descriptor]), None, "{descriptor:x?}");
        }
    }
}
