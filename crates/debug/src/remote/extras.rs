//! The packets that `gdbstub` does not know, or cannot answer as they should be.

use super::wire::{MAX_PACKET_BYTES, number, to_hex};
use crate::{
    Session,
    thread_local::{Descriptions, SYMBOLS},
};

const READ_ONLY: &str =
    "a recording cannot be changed, so neither registers nor memory can be written";
const NO_SUCH_ADDRESS: &str = "E0e";

#[derive(Default)]
pub(super) struct Extras {
    descriptions: Descriptions,
}

impl Extras {
    /// `None` for a packet that is `gdbstub`'s.
    pub fn answer(&mut self, session: &Session, body: &[u8]) -> Option<String> {
        let text = String::from_utf8_lossy(body);
        if text.starts_with(['G', 'P']) {
            return Some(format!("E.{READ_ONLY}"));
        }
        if text.starts_with(['M', 'X']) {
            // gdb writes no bytes to find out whether it may use this packet.
            if text.ends_with(",0:") {
                return Some("OK".into());
            }
            // It does not show the reason that comes with this error.
            (session.tell)(READ_ONLY);
            return Some(format!("E.{READ_ONLY}"));
        }
        if let Some(range) = text.strip_prefix('m') {
            return (is_sound(range) != Some(true)).then(|| NO_SUCH_ADDRESS.into());
        }
        if let Some(arguments) = text.strip_prefix("qGetTLSAddr:") {
            let address = self.thread_local(session, arguments);
            return Some(address.map_or(NO_SUCH_ADDRESS.into(), |it| format!("{it:x}")));
        }
        text.strip_prefix("qSymbol:")
            .map(|found| self.next_symbol(found))
    }

    /// gdb offers to look up symbols whenever it has loaded some, and answers each question with the same packet.
    fn next_symbol(&mut self, found: &str) -> String {
        let names = SYMBOLS.map(|name| to_hex(name.as_bytes()));
        let (address, name) = found.split_once(':').unwrap_or_default();
        let answered = names.iter().position(|it| it == name);
        if let Some(index) = answered {
            self.descriptions[index] = number(address);
        }
        match names.get(answered.map_or(0, |index| index + 1)) {
            Some(name) => format!("qSymbol:{name}"),
            None => "OK".into(),
        }
    }

    /// The arguments are a thread, the variable's offset and its module's `link_map`.
    fn thread_local(&self, session: &Session, arguments: &str) -> Option<u64> {
        let [thread, offset, link_map] = arguments.split(',').collect::<Vec<_>>()[..] else {
            return None;
        };
        let thread = number(thread.rsplit('.').next()?)?.try_into().ok()?;
        let block = session.thread_local_block(thread, number(link_map)?, self.descriptions)?;
        Some(block.wrapping_add(number(offset)?))
    }
}

/// Whether a read fits into one reply, and into the address space.
fn is_sound(range: &str) -> Option<bool> {
    let (address, len) = range.split_once(',')?;
    let len = number(len)?;
    number(address)?.checked_add(len.saturating_sub(1))?;
    Some(len <= MAX_PACKET_BYTES as u64 / 2)
}
