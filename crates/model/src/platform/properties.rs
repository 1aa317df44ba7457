//! The `<prop>` elements under `tracefan/`: what a prediction needs and SimGrid has no place for.

use super::{element::Element, units};
use crate::error::Result;
use crate::predict::Batch;

pub const MEMORY: &str = "tracefan/memory";
pub const QUEUE_WAIT: &str = "tracefan/queue-wait";
pub const JOB_STARTUP: &str = "tracefan/job-startup";
pub const MAX_ARRAY: &str = "tracefan/max-array";

fn id<'a>(element: Element<'a>) -> Option<&'a str> {
    element
        .node
        .attribute("id")
        .filter(|_| element.tag() == "prop")
}

/// The memory of a `<host>`, or of each host of a `<cluster>`. Unlimited if it is not given.
pub fn memory_bytes(element: Element) -> Result<u64> {
    match element.children().find(|&child| id(child) == Some(MEMORY)) {
        Some(property) => property.get("value", units::bytes),
        None => Ok(u64::MAX),
    }
}

/// The batch system that the platform describes. It also checks all our properties' names and places.
pub fn batch(root: Element) -> Result<Option<Batch>> {
    let mut batch: Option<Batch> = None;
    for element in root.node.descendants().map(|node| Element { node, ..root }) {
        let Some(name) = id(element).filter(|name| name.starts_with("tracefan/")) else {
            continue;
        };
        let parent = element.node.parent_element();
        match name {
            MEMORY => {
                let parent = parent.map_or("", |it| it.tag_name().name());
                if !["host", "peer", "cluster", "cabinet"].contains(&parent) {
                    return Err(element.error(format!("`{MEMORY}` belongs in a host or a cluster")));
                }
            }
            QUEUE_WAIT => {
                batch.get_or_insert_default().queue_seconds = element.get("value", units::time)?;
            }
            JOB_STARTUP => {
                batch.get_or_insert_default().startup_seconds =
                    element.get("value", units::time)?;
            }
            MAX_ARRAY => {
                batch.get_or_insert_default().max_array =
                    element.get("value", units::count)? as usize;
            }
            _ => {
                return Err(element.error(format!(
                    "unknown property `{name}`; known: {MEMORY} {QUEUE_WAIT} {JOB_STARTUP} {MAX_ARRAY}"
                )));
            }
        }
    }
    Ok(batch)
}
