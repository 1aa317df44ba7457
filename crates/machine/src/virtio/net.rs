//! The network device (Virtio 1.2, section 5.1), without offloads.

use super::{Device, Dma, Queue};
use crate::network::{Cable, GUEST_MAC, MTU};

const HAS_MTU: u32 = 1 << 3;
const HAS_MAC: u32 = 1 << 5;
/// A frame in one buffer, with nothing left for the driver to do.
const HEADER: [u8; 12] = [0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 1, 0];

pub struct Net(pub Cable);

impl Device for Net {
    fn id(&self) -> u32 {
        1
    }

    fn features(&self) -> u32 {
        HAS_MTU | HAS_MAC
    }

    fn configuration(&self) -> Vec<u8> {
        [&GUEST_MAC[..], &[0; 4], &MTU.to_le_bytes()].concat()
    }

    fn serve(&mut self, index: usize, queue: &mut Queue, dma: &mut Dma) -> Option<()> {
        if index == 0 {
            return queue.serve(dma, |_, _| Some([&HEADER[..], &self.0.receive()?].concat()));
        }
        queue.serve(dma, |frame, _| {
            self.0.send(frame.get(HEADER.len()..).unwrap_or_default());
            Some(Vec::new())
        })
    }

    fn has_input(&self) -> bool {
        self.0.has_frames()
    }
}
