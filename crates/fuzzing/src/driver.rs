//! Plays the guest's part towards the devices, and checks that their journal tells all that they did.

use crate::guest::{self, DATA};
use std::{collections::HashMap, path::Path};
use tracefan_cpu::{Cpu, Model, Output, Physical};
use tracefan_machine::{Dma, Launch, Machine, MachineState, Peripherals, Root, Setup, Transfer};
use xxhash_rust::xxh3::xxh3_64;

pub const REQUEST: u64 = DATA;
pub const REPLY: u64 = DATA + 0x4000;
/// Each queue has a page from here on, for its three areas.
const QUEUES: u64 = DATA + 0x1_0000;
const AVAILABLE: u64 = 0x400;
const USED: u64 = 0x800;
const QUEUE_SIZE: u16 = 8;

pub const NEXT: u16 = 1;
pub const WRITE: u16 = 2;

/// An address, a length, flags, and the number of the next descriptor.
#[derive(Clone, Copy)]
pub struct Descriptor(pub u64, pub u32, pub u16, pub u16);

impl Descriptor {
    pub fn bytes(self) -> Vec<u8> {
        let Self(address, len, flags, next) = self;
        [
            &address.to_le_bytes()[..],
            &len.to_le_bytes(),
            &flags.to_le_bytes(),
            &next.to_le_bytes(),
        ]
        .concat()
    }
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Queue {
    pub slot: u64,
    pub index: u32,
}

impl Queue {
    pub fn table(self) -> u64 {
        QUEUES + (2 * self.slot + u64::from(self.index)) * 0x1000
    }

    pub fn registers(self) -> u64 {
        0xfeb0_0000 + self.slot * 0x1000
    }
}

/// A machine whose only device serves `share`.
pub fn setup(share: &Path) -> Setup {
    Setup {
        command: vec!["true".into()],
        root: Root::Isolated,
        copies: Vec::new(),
        shares: vec![share.into()],
        variables: Vec::new(),
        disks: Vec::new(),
        keep_disk_writes: false,
        forwards: Vec::new(),
        terminal: None,
        descriptors: Default::default(),
        limits: Default::default(),
        waits_for_all: false,
        kernel_arguments: String::new(),
    }
}

pub struct Driver {
    pub cpu: Box<Cpu>,
    pub machine: Machine,
    /// Memory as a consumer has it, which knows only the journal.
    replayed: Vec<u8>,
    offered: HashMap<Queue, u16>,
}

impl Driver {
    pub fn new(setup: &Setup) -> Self {
        let cpu = guest::cpu(Model::V2);
        let mut machine = Machine::new(MachineState::default());
        // This job is not isolated, which spares it a copy of the program and its libraries.
        let job = Launch::new(&Setup {
            root: Root::Host,
            ..setup.clone()
        })
        .unwrap();
        machine.give_job(job, Peripherals::open(setup).unwrap());
        Self {
            replayed: guest::memory(&cpu),
            cpu,
            machine,
            offered: HashMap::new(),
        }
    }

    pub fn poke(&mut self, address: u64, bytes: &[u8]) {
        if self.cpu.write_physical(Physical(address), bytes) {
            self.replayed[address as usize..][..bytes.len()].copy_from_slice(bytes);
        }
    }

    pub fn peek(&self, address: u64, len: usize) -> &[u8] {
        &self.replayed[address as usize..][..len]
    }

    pub fn output(&mut self, output: Output) {
        let mut journal = Vec::new();
        // A guest may say that it has failed.
        let _ = self
            .machine
            .output(output, &mut Dma::new(&mut self.cpu, &mut journal));
        for transfer in journal {
            match transfer {
                Transfer::Read {
                    address,
                    len,
                    digest,
                } => {
                    assert!(len as usize <= tracefan_store::MAX_TRANSFER);
                    assert_eq!(
                        xxh3_64(self.peek(address.0, len as usize)),
                        digest,
                        "a read at {address}"
                    );
                }
                Transfer::Write { address, bytes } => {
                    self.replayed[address.0 as usize..][..bytes.len()].copy_from_slice(&bytes)
                }
            }
        }
    }

    pub fn set_register(&mut self, address: u64, value: u64) {
        self.output(Output::Mmio {
            address: Physical(address),
            size: 4,
            value,
        });
    }

    /// Resets a device, and sets both its queues up (Virtio 1.2, section 4.2.3).
    pub fn start(&mut self, slot: u64) {
        let queues = [0, 1].map(|index| Queue { slot, index });
        let mut writes = vec![(0x70, 0)];
        for queue in queues {
            let table = queue.table();
            self.offered.remove(&queue);
            self.poke(table, &[0; 0x1000]);
            writes.extend([(0x30, queue.index.into()), (0x38, QUEUE_SIZE.into())]);
            writes.extend([
                (0x80, table),
                (0x90, table + AVAILABLE),
                (0xa0, table + USED),
                (0x44, 1),
            ]);
        }
        writes.push((0x70, 0xf));
        for (offset, value) in writes {
            self.set_register(queues[0].registers() + offset, value);
        }
    }

    /// Offers a chain that starts with the first descriptor. Gives the reply's length, if it was served.
    pub fn offer(&mut self, queue: Queue, descriptors: &[Descriptor]) -> Option<usize> {
        let table = queue.table();
        let offered = self.offered.entry(queue).or_default();
        let position = u64::from(*offered % QUEUE_SIZE);
        *offered = offered.wrapping_add(1);
        let offered = offered.to_le_bytes();
        self.poke(
            table,
            &descriptors
                .iter()
                .flat_map(|descriptor| descriptor.bytes())
                .collect::<Vec<_>>(),
        );
        self.poke(table + AVAILABLE + 2, &offered);
        self.set_register(queue.registers() + 0x50, queue.index.into());
        let len = u32::from_le_bytes(
            self.peek(table + USED + 8 + 8 * position, 4)
                .try_into()
                .unwrap(),
        );
        (self.peek(table + USED + 2, 2) == offered).then_some(len as usize)
    }

    /// Puts `request` in place, and gives a well-formed chain for it and its reply.
    pub fn chain(&mut self, request: &[u8], room: u32) -> [Descriptor; 2] {
        self.poke(REQUEST, request);
        [
            Descriptor(REQUEST, request.len() as u32, NEXT, 1),
            Descriptor(REPLY, room, WRITE, 0),
        ]
    }

    pub fn finish(mut self) {
        self.machine.disconnect().unwrap();
        assert!(
            guest::memory(&self.cpu) == self.replayed,
            "a device wrote past the journal"
        );
    }
}
