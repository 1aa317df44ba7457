//! The file system device (Virtio 1.2, section 5.11).

use super::{Device, Dma, Queue};
use crate::files::Server;
use std::{cell::RefCell, rc::Rc};
use tracefan_guest_images::protocol::FILES_TAG;

pub struct Fs(pub Rc<RefCell<Server>>);

impl Device for Fs {
    fn id(&self) -> u32 {
        26
    }

    fn features(&self) -> u32 {
        0
    }

    fn configuration(&self) -> Vec<u8> {
        let mut bytes = FILES_TAG.as_bytes().to_vec();
        let request_queues = 1_u32;
        bytes.resize(36, 0);
        [bytes, request_queues.to_le_bytes().into()].concat()
    }

    fn serve(&mut self, _: usize, queue: &mut Queue, dma: &mut Dma) -> Option<()> {
        queue.serve(dma, |request, room| {
            Some(self.0.borrow_mut().answer(request, room))
        })
    }
}
