//! The guest's output, taken from the system calls that write it.
//!
//! Init carries it to the host some time later, which would show a line only after the next breakpoint.

use crate::guest::{Guest, read_as};
use tracefan_arch::gpr::{RDI, RDX, RSI};
use tracefan_replay::Cursor;

/// No more of one call is shown.
const MAX_BYTES: usize = 1 << 20;
/// Linux refuses a longer vector.
const MAX_BUFFERS: u64 = 1024;

/// The bytes of the `write`, or the `writev`, that the running thread is starting, if they go to the host.
pub(crate) fn of_call(guest: &Guest, cursor: &Cursor, is_vector: bool) -> Option<Vec<u8>> {
    let thread = guest.running(cursor)?;
    let arguments = thread
        .saved_registers(guest.model, Some(&cursor.registers()))?
        .gpr;
    if !thread.leads_to_the_host(arguments[RDI] as u32)? {
        return None;
    }
    let mut bytes = Vec::new();
    let mut append = |address: u64, len: u64| {
        let start = bytes.len();
        bytes.resize(start + (len as usize).min(MAX_BYTES - start), 0);
        let read = read_as(&thread, cursor, address, &mut bytes[start..]);
        bytes.truncate(start + read);
    };
    if !is_vector {
        append(arguments[RSI], arguments[RDX]);
        return Some(bytes);
    }
    for index in 0..arguments[RDX].min(MAX_BUFFERS) {
        let mut buffer = [[0; 8]; 2];
        let place = arguments[RSI].wrapping_add(16 * index);
        read_as(&thread, cursor, place, buffer.as_flattened_mut());
        let [address, len] = buffer.map(u64::from_le_bytes);
        append(address, len);
    }
    Some(bytes)
}
