//! Appends many short pieces to a vector.
//!
//! A copy of a varying length costs a call and a mispredicted branch, and a vector keeps its length in memory. So
//! pieces are copied at a fixed length, of which only a part counts, and the length is set once.

/// The vector gets its new length when this is dropped.
pub struct Room<'a> {
    output: &'a mut Vec<u8>,
    /// Both lie within its capacity, and all bytes before `next` have been written.
    next: *mut u8,
    end: *mut u8,
}

impl<'a> Room<'a> {
    /// No copy may reach beyond `most` more bytes.
    #[inline(always)]
    pub fn after(output: &'a mut Vec<u8>, most: usize) -> Self {
        output.reserve(most);
        let spare = output.spare_capacity_mut().as_mut_ptr_range();
        Self {
            next: spare.start.cast(),
            end: spare.end.cast(),
            output,
        }
    }

    #[inline(always)]
    fn require(&self, bytes: usize) {
        assert!(self.end.addr() - self.next.addr() >= bytes, "no room");
    }

    /// # Safety
    /// There is room for N bytes.
    #[inline(always)]
    unsafe fn put_unchecked<const N: usize>(&mut self, bytes: &[u8; N], count: usize) {
        // SAFETY: the caller's promise, and bytes need no alignment.
        unsafe {
            self.next.cast::<[u8; N]>().write(*bytes);
            self.next = self.next.add(count.min(N));
        }
    }

    /// Appends the first `count` of `bytes`, or all if they are fewer.
    #[inline(always)]
    pub fn put<const N: usize>(&mut self, bytes: &[u8; N], count: usize) {
        self.require(N);
        // SAFETY: that was just checked.
        unsafe { self.put_unchecked(bytes, count) }
    }

    /// Appends so many of the low bytes of each word.
    #[inline(always)]
    pub fn put_all<const N: usize>(&mut self, words: [(u64, usize); N]) {
        self.require(N * size_of::<u64>());
        for (word, count) in words {
            // SAFETY: there is room for all words in full.
            unsafe { self.put_unchecked(&word.to_le_bytes(), count) }
        }
    }
}

impl Drop for Room<'_> {
    #[inline(always)]
    fn drop(&mut self) {
        let len = self.next.addr() - self.output.as_ptr().addr();
        // SAFETY: only bytes that have been written are counted, and no gap is left.
        unsafe { self.output.set_len(len) }
    }
}

#[test]
fn only_the_counted_bytes_are_appended() {
    let mut output = b"a".to_vec();
    let mut room = Room::after(&mut output, 32);
    room.put(b"bcde", 1);
    room.put(b"fg", 0);
    room.put(b"hi", 9);
    room.put_all([(0x6b6a, 1), (0x6d6c, 2)]);
    drop(room);
    assert_eq!(output, b"abhijlm");
}
