//! What a replay tells its tasks. Each runs the replay's own program as `PROGRAM task DIR PLAN`.

use crate::{key::Key, scope::Borders};
use serde::{Deserialize, Serialize};

pub const TASK_ARGUMENT: &str = "task";

/// Passes from a replay to its own tasks, so it is no stored format.
#[derive(Serialize, Deserialize)]
pub struct Plan {
    /// The intervals of each task of the array.
    pub tasks: Vec<Vec<u32>>,
    pub full_load: bool,
    pub key: Key,
    pub borders: Borders,
}
