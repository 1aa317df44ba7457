//! The tasks that Slurm has not taken yet. A site may limit a user's jobs, and counts each task as one.

use super::{
    array::Array,
    client::{Client, MAX_SILENCE, Refused},
    grouping::Task,
    nodes::Nodes,
    refusal::Refusal,
};
use std::time::Instant;

#[derive(Default)]
pub struct Backlog {
    tasks: Vec<Task>,
    /// The size of array to try first, once one has been refused.
    room: Option<usize>,
    /// Since then, not even one task has been taken although this user has no jobs.
    stuck_since: Option<Instant>,
    has_told: bool,
}

impl Backlog {
    pub fn add(&mut self, tasks: Vec<Task>) {
        self.tasks.extend(tasks);
    }

    pub fn is_empty(&self) -> bool {
        self.tasks.is_empty()
    }

    /// Halves the array until Slurm takes it, whatever the words of a refusal: sites have their own.
    fn offer(
        &mut self,
        client: &mut Client,
        nodes: &Nodes,
    ) -> anyhow::Result<Result<Array, Refused>> {
        let mut size = self.tasks.len().min(client.max_array());
        size = size.min(self.room.unwrap_or(size));
        loop {
            let avoided = nodes.avoided();
            match client.submit(&self.tasks[..size], &avoided)? {
                Ok(job) => {
                    self.room = self.room.map(|_| 2 * size);
                    self.stuck_since = None;
                    return Ok(Ok(Array::new(job, self.tasks.drain(..size), &avoided)));
                }
                Err(refused) if size == 1 => {
                    self.room = Some(2);
                    return Ok(Err(refused));
                }
                Err(_) => size /= 2,
            }
            self.room = Some(size);
        }
    }

    /// Whether Slurm may yet take the one task that it has refused.
    fn is_worth_waiting(&mut self, refused: &Refused, client: &mut Client) -> anyhow::Result<bool> {
        let refusal = Refusal::of(&refused.0);
        if refusal == Refusal::Other {
            return Ok(false);
        }
        if client.user_has_jobs()? {
            self.stuck_since = None;
            return Ok(true);
        }
        // The user's last job may have ended since the refusal, and the jobs of others may count too.
        let is_first = self.stuck_since.is_none();
        let stuck_for = self.stuck_since.get_or_insert_with(Instant::now).elapsed();
        Ok(is_first || refusal == Refusal::Passing && stuck_for < MAX_SILENCE)
    }

    /// Submits as many tasks as Slurm takes. While arrays of ours `are_out`, no refusal ends the replay.
    pub fn submit(
        &mut self,
        client: &mut Client,
        nodes: &mut Nodes,
        are_out: bool,
    ) -> anyhow::Result<Option<Array>> {
        if self.tasks.is_empty() {
            return Ok(None);
        }
        let refused = match self.offer(client, nodes)? {
            Ok(array) => return Ok(Some(array)),
            Err(refused) => refused,
        };
        if are_out || self.is_worth_waiting(&refused, client)? {
            if !self.has_told {
                self.has_told = true;
                client.remark(&format!("waiting for room in the queue: {}", refused.0));
            }
            return Ok(None);
        }
        if nodes.pardon_suspects() {
            return self.submit(client, nodes, are_out);
        }
        match nodes.describe_unfit() {
            Some(unfit) => anyhow::bail!(
                "{}; these nodes cannot run the recording: {unfit}",
                refused.0
            ),
            None => anyhow::bail!(refused.0),
        }
    }
}
