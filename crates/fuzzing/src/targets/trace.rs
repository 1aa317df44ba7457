//! The reader of stored traces.

use crate::{
    Sample,
    choices::Choices,
    forge::{pack_streams, unpack_streams},
    read,
};
use tracefan_replay::Interval;

const NAME: &str = "trace/00000000";
/// The number of the stream that has the changes of task.
const TASKS: usize = 7;

/// The sample's guest has no tasks.
fn add_task(streams: &mut [Vec<u8>], choices: &mut Choices) {
    let numbers = [choices.below(200) as u32, choices.any(), choices.any()].map(u32::to_le_bytes);
    let change = [numbers.as_flattened(), &choices.bytes(20), b"\0thread\0"].concat();
    streams[TASKS].extend(change);
}

/// Forges a trace's streams and chunks under valid checksums. It must then be read, or refused by name.
pub fn trace(data: &[u8]) -> bool {
    let mut sample = Sample::intact();
    let choices = &mut Choices::new(data);
    sample.change_chunks(NAME, |chunks| {
        let mut streams = unpack_streams(&chunks[1]);
        // Later chunks build on the blocks and paths of the first.
        for place in 1..=choices.pick(&[1, 1, 1, 2, 3]) {
            for _ in 0..=choices.below(3) {
                let stream = choices.below(streams.len() + 2);
                match streams.get_mut(stream) {
                    Some(stream) => choices.edit(stream),
                    None => add_task(&mut streams, choices),
                }
            }
            chunks.splice(place..chunks.len() - 1, [pack_streams(&streams, choices)]);
        }
        if choices.one_in(8) {
            let chunk = choices.below(chunks.len());
            choices.edit(&mut chunks[chunk]);
        }
    });
    let read = read::trace(sample.write().path(), Interval(0));
    read.inspect_err(|error| assert!(error.to_string().contains(NAME), "{error}"))
        .is_ok()
}
