//! What `squeue` says of this user's jobs on one cluster.

/// The array, the task, the state, the node and the reason.
pub const FORMAT: &str = "--format=%F|%K|%T|%N|%r";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum State {
    /// It may still run. So it is with every state that is not known here, since Slurm keeps adding them.
    Queued,
    /// It has run to its end, as far as Slurm tells.
    Finished,
    /// It ended with an error of its own.
    Failed,
    /// Something else ended it.
    Stopped,
}

impl State {
    fn of(state: &str, reason: &str) -> Self {
        match state {
            // A task on a node that has died stays in this state until the node is back.
            "COMPLETING" if reason == "NodeDown" => Self::Stopped,
            "COMPLETED" | "COMPLETING" => Self::Finished,
            "FAILED" => Self::Failed,
            "BOOT_FAIL" | "CANCELLED" | "DEADLINE" | "NODE_FAIL" | "OUT_OF_MEMORY"
            | "PREEMPTED" | "TIMEOUT" => Self::Stopped,
            _ => Self::Queued,
        }
    }
}

pub struct Entry {
    array: u64,
    /// `None` for a line that stands for several tasks, none of which has started.
    task: Option<usize>,
    pub state: State,
    pub node: String,
}

impl Entry {
    fn parse(line: &str) -> Option<Self> {
        let fields: Vec<_> = line.trim().splitn(5, '|').collect();
        let [array, task, state, node, reason] = fields[..] else {
            return None;
        };
        Some(Self {
            array: array.parse().ok()?,
            task: task.parse().ok(),
            state: State::of(state, reason),
            node: node.into(),
        })
    }
}

pub struct Queue(Vec<Entry>);

impl Queue {
    /// Passes over other lines, such as the one that names the cluster.
    pub fn parse(listing: &str) -> Self {
        Self(listing.lines().filter_map(Entry::parse).collect())
    }

    pub fn is_empty(&self) -> bool {
        self.0.iter().all(|entry| entry.state != State::Queued)
    }

    pub fn holds(&self, array: u64) -> bool {
        let mut entries = self.0.iter();
        entries.any(|entry| entry.array == array && entry.state == State::Queued)
    }

    /// `None` if it never started, or the controller has forgotten it.
    pub fn task(&self, array: u64, task: usize) -> Option<&Entry> {
        let mut entries = self.0.iter();
        entries.find(|entry| entry.array == array && entry.task == Some(task))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_array_is_held_in_any_state_but_those_that_end_it() {
        let holds = |state| Queue::parse(&format!("CLUSTER: 7\n7|0-3%2|{state}||None\n")).holds(7);
        for state in [
            "PENDING",
            "REQUEUE_HOLD",
            "SPECIAL_EXIT",
            "STAGE_OUT",
            "YET_TO_COME",
        ] {
            assert!(holds(state), "{state}");
        }
        for state in ["COMPLETED", "CANCELLED", "FAILED", "TIMEOUT"] {
            assert!(!holds(state), "{state}");
        }
    }
}
