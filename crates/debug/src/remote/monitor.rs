//! The commands that follow gdb's `monitor`.

use crate::{Session, quest::describe};

const HELP: &str = "\
monitor when                    the number of the next instruction, as in `tracefan export`
monitor seek N                  goes to instruction N
monitor skip-unchanged on|off   whether a watchpoint skips intervals that end with the value they began with";

pub(super) struct Answer {
    pub text: String,
    pub has_moved: bool,
}

pub(super) fn run(session: &mut Session, command: &str) -> Answer {
    let words: Vec<_> = command.split_whitespace().collect();
    let outcome = match words[..] {
        ["when"] => when(session),
        ["seek", number] => seek(session, number),
        ["skip-unchanged", setting @ ("on" | "off")] => {
            session.searcher.skips_unchanged = setting == "on";
            Ok(format!("skip-unchanged is {setting}"))
        }
        [] | ["help"] => Ok(HELP.into()),
        _ => Err(format!("{command:?} is none of these commands:\n{HELP}")),
    };
    Answer {
        has_moved: outcome.is_ok() && words.first() == Some(&"seek"),
        text: outcome.unwrap_or_else(|error| format!("tracefan: error: {error}")),
    }
}

fn when(session: &mut Session) -> Result<String, String> {
    let number = session.when().map_err(|error| error.to_string())?;
    Ok(format!("instruction {number}"))
}

fn seek(session: &mut Session, number: &str) -> Result<String, String> {
    let number = tracefan_text::units::count(number)?;
    session.seek(number).map_err(|error| error.to_string())?;
    let guest = &session.guest;
    let cursor = &session.cursor;
    let other = if guest.process.is_none() {
        None
    } else if !cursor.in_user_mode() {
        Some("the kernel".into())
    } else if guest.running_id(cursor).is_none() {
        guest.running(cursor).as_ref().and_then(describe)
    } else {
        None
    };
    Ok(match other {
        Some(other) => format!(
            "instruction {number}, which belongs to {other}; the threads show where they wait"
        ),
        None => format!("instruction {number}"),
    })
}
