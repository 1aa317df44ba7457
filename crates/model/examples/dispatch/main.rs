//! Model-checks how `tracefan replay --slurm` dispatches intervals, when tasks get lost.
//!
//! `dispatch [--hasty] [SCHEDULE]` checks the protocol, or replays one order of it. `--hasty` plants
//! a bug: the dispatcher collects the receipts before it asks for the queue, and not after.

mod protocol;

use protocol::Protocol;
use std::process::ExitCode;
use tracefan_model::actor::check::{Checker, Verdict, replay};

fn main() -> Result<ExitCode, Box<dyn std::error::Error>> {
    let mut arguments: Vec<_> = std::env::args().skip(1).collect();
    let is_hasty = arguments.extract_if(.., |it| it == "--hasty").count() > 0;
    let protocol = Protocol {
        intervals: 2,
        failures: 2,
        is_hasty,
    };
    let example = match arguments.first() {
        Some(schedule) => replay(protocol.build(), &schedule.parse()?)?,
        None => {
            let report = Checker::default().check(|| protocol.build())?;
            println!("{} states in {} runs", report.states, report.runs);
            match report.verdict {
                Verdict::Holds => None,
                Verdict::Violated(example) => Some(*example),
                Verdict::Incomplete => return Err("a limit has cut the search short".into()),
            }
        }
    };
    match &example {
        Some(example) => println!("{example}"),
        None => println!("nothing goes wrong"),
    }
    Ok(ExitCode::from(u8::from(example.is_some())))
}
