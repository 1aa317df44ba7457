//! Appends many short pieces to a vector.
//!
//! A copy of a varying length costs a call and a mispredicted branch, and a vector keeps its length in memory. So
//! pieces are copied at a fixed length, of which only a part counts, and the length is set once.

use std::mem::MaybeUninit;

pub struct Room<'a> {
    spare: &'a mut [MaybeUninit<u8>],
    /// So many of its bytes have been written.
    len: usize,
}

impl Room<'_> {
    /// Lets `write` append to `output`. No copy may reach beyond `most` bytes.
    #[inline(always)]
    pub fn fill(output: &mut Vec<u8>, most: usize, write: impl FnOnce(&mut Room)) {
        output.reserve(most);
        let mut room = Room {
            spare: output.spare_capacity_mut(),
            len: 0,
        };
        write(&mut room);
        let written = room.len;
        // SAFETY: `put` counts only bytes that it has written, and leaves no gap.
        unsafe { output.set_len(output.len() + written) }
    }

    /// Lets `write` append at most N bytes, for which the room is checked only once.
    #[inline(always)]
    pub fn within<const N: usize>(&mut self, write: impl FnOnce(&mut Room)) {
        let mut part = Room {
            spare: &mut self.spare[self.len..][..N],
            len: 0,
        };
        write(&mut part);
        self.len += part.len;
    }

    /// Appends the first `count` of `bytes`, or all if they are fewer.
    #[inline(always)]
    pub fn put<const N: usize>(&mut self, bytes: &[u8; N], count: usize) {
        let place = &mut self.spare[self.len..self.len + N];
        // SAFETY: the place has N bytes, and bytes need no alignment.
        unsafe { place.as_mut_ptr().cast::<[u8; N]>().write(*bytes) };
        self.len += count.min(N);
    }
}

#[test]
fn only_the_counted_bytes_are_appended() {
    let mut output = b"a".to_vec();
    Room::fill(&mut output, 8, |room| {
        room.put(b"bcde", 1);
        room.put(b"fg", 0);
        room.put(b"hi", 9);
    });
    assert_eq!(output, b"abhi");
}
