//! The devices that differ from run to run, in their slots.

use crate::{
    Error, Root, Setup,
    disk::Disk,
    files::Server,
    network,
    virtio::{self, Block, Fs, Net, Transport},
};
use std::{cell::RefCell, path::Path, rc::Rc, thread::JoinHandle};
use tracefan_cpu::Physical;

const MAX_DISKS: usize = virtio::SLOTS as usize - 2;

#[derive(Default)]
pub struct Peripherals {
    /// Filled from the first on.
    pub(crate) slots: [Transport; virtio::SLOTS as usize],
    files: Option<Rc<RefCell<Server>>>,
    network: Option<JoinHandle<()>>,
}

impl Peripherals {
    /// Call it on the thread that is going to run the guest, which the network wakes.
    pub fn open(setup: &Setup) -> Result<Self, Error> {
        if setup.disks.len() > MAX_DISKS {
            return Err(Error::TooManyDisks(MAX_DISKS));
        }
        let (mut peripherals, mut devices) = (Self::default(), Vec::new());
        for path in &setup.disks {
            devices.push(Transport::new(Block(Disk::open(
                path,
                setup.keep_disk_writes,
            )?)));
        }
        let host = (setup.root == Root::Host).then_some(Path::new("/"));
        if host.is_some() || !setup.shares.is_empty() {
            let server = Rc::new(RefCell::new(Server::new(host, &setup.shares)?));
            devices.push(Transport::new(Fs(server.clone())));
            peripherals.files = Some(server);
        }
        if !setup.forwards.is_empty() {
            let (cable, thread) = network::start(&setup.forwards)?;
            devices.push(Transport::new(Net(cable)));
            peripherals.network = Some(thread);
        }
        peripherals
            .slots
            .iter_mut()
            .zip(devices)
            .for_each(|(slot, device)| *slot = device);
        Ok(peripherals)
    }

    pub(crate) fn count(&self) -> usize {
        self.slots
            .iter()
            .take_while(|slot| !slot.is_empty())
            .count()
    }

    /// The slot that has a register at `address`, and the register's offset.
    pub(crate) fn at(&mut self, address: Physical) -> Option<(&mut Transport, u32)> {
        let offset = u32::try_from(address.0.checked_sub(virtio::BASE.into())?).ok()?;
        Some((
            self.slots.get_mut((offset / virtio::SLOT_BYTES) as usize)?,
            offset % virtio::SLOT_BYTES,
        ))
    }

    pub(crate) fn reserve(&self, path: &Path) {
        self.files
            .iter()
            .for_each(|files| files.borrow_mut().reserve(path));
    }

    /// Waits until the network's clients have what the guest sent them.
    pub fn close(self) {
        drop(self.slots);
        self.network
            .into_iter()
            .for_each(|thread| _ = thread.join());
    }
}
