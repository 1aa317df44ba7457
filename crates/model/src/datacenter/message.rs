//! What the entities tell each other. Numbers are indices into the lists of the world.

use crate::engine::ActivityId;

#[derive(Clone, Copy, Debug)]
pub enum Message {
    CentreJoins(usize),
    CentreLeaves(usize),
    BrokerJoins(usize),
    BrokerLeaves(usize),
    /// A request reaches the centre that is this choice of the VM's.
    Request {
        vm: usize,
        choice: usize,
    },
    /// A request that a full centre has passed on reaches its peer.
    Forwarded {
        vm: usize,
        choice: usize,
        peer: usize,
    },
    Refused {
        vm: usize,
        choice: usize,
    },
    /// The broker learns that the VM exists.
    Created(usize),
    Destroy(usize),
    Submit(usize),
    Arrive(usize),
    Computed(usize),
    /// The utilisation of this run of the cloudlet takes its value with this number.
    Utilisation {
        cloudlet: usize,
        run: ActivityId,
        step: usize,
    },
    Result(usize),
    Consolidate(usize),
    Coordinate(usize),
    Moved(usize),
}

impl Message {
    /// Whether the scenario must go on for its sake.
    pub fn is_vital(self) -> bool {
        use Message::*;
        let is_upkeep = matches!(
            self,
            Consolidate(_) | Coordinate(_) | Moved(_) | Utilisation { .. }
        );
        !is_upkeep && !matches!(self, CentreLeaves(_) | BrokerLeaves(_))
    }
}
