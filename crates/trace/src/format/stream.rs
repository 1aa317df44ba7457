//! Reads the parts of a stream, which is untrusted.

use super::*;
use tracefan_arch::trace::compact::{Derived, Origin};

const ACCESS_KINDS: [AccessKind; 3] = [AccessKind::Read, AccessKind::Write, AccessKind::Modify];
/// So many distances of anchors are decoded in one loop.
const AHEAD: usize = 1024;

/// The unread part of a stream. Each method gives `None` if the stream is invalid.
#[derive(Clone, Copy)]
pub(super) struct Stream<'a>(pub &'a [u8]);

impl<'a> Stream<'a> {
    #[inline(always)]
    pub fn byte(&mut self) -> Option<u8> {
        self.0.split_off_first().copied()
    }

    #[inline(always)]
    pub fn bytes(&mut self, len: usize) -> Option<&'a [u8]> {
        self.0.split_off(..len)
    }

    #[inline(always)]
    pub fn number<T: TryFrom<u64>>(&mut self) -> Option<T> {
        let mut value = 0;
        for shift in (0..64).step_by(7) {
            let byte = self.byte()?;
            value |= u64::from(byte & 0x7f) << shift;
            if byte < 0x80 {
                return value.try_into().ok();
            }
        }
        None
    }

    pub fn shape(&mut self) -> Option<Shape> {
        Some(Shape {
            instruction: self.byte()?,
            kind: *ACCESS_KINDS.get(usize::from(self.byte()?))?,
            size: self.number()?,
        })
    }

    pub fn derived(&mut self) -> Option<Derived> {
        Some(Derived {
            origin: Origin(self.byte()?),
            offset: unzigzag(self.number()?) as i64,
        })
    }

    /// The distance that `stride` is, or that it announces in this stream. Which of them cannot be predicted, so
    /// nothing branches on it.
    #[inline(always)]
    pub fn distance(&mut self, stride: u8) -> Option<u64> {
        if stride >= RESHAPE {
            return None;
        }
        let len = stride.saturating_sub(FAR - 1);
        let word = self
            .0
            .first_chunk()
            .copied()
            .unwrap_or_else(|| padded(self.0));
        self.bytes(len.into())?;
        let unused_bits = u64::BITS.wrapping_sub(8 * u32::from(len));
        let far = u64::from_le_bytes(word) & u64::MAX.wrapping_shr(unused_bits);
        let coded = std::hint::select_unpredictable(len == 0, stride.into(), far);
        Some(unzigzag(coded))
    }
}

/// For the end of a stream, where less than a word is left.
#[cold]
fn padded(rest: &[u8]) -> [u8; 8] {
    let mut word = [0; 8];
    word[..rest.len()].copy_from_slice(rest);
    word
}

/// The distances of a chunk's anchors. Decoding them apart from their passages spares mispredicted branches.
pub(super) struct Anchors<'a> {
    strides: Stream<'a>,
    far: Stream<'a>,
    decoded: [u64; AHEAD],
    /// Those of them that have not been taken.
    next: usize,
    end: usize,
}

impl<'a> Anchors<'a> {
    pub fn new(strides: Stream<'a>, far: Stream<'a>) -> Self {
        Self {
            strides,
            far,
            decoded: [0; AHEAD],
            next: 0,
            end: 0,
        }
    }

    pub fn are_all_taken(&self) -> bool {
        self.next == self.end && self.strides.0.is_empty() && self.far.0.is_empty()
    }

    #[inline(always)]
    pub fn take(&mut self, count: u8) -> Option<&[u64]> {
        let count = usize::from(count);
        if self.next + count > self.end {
            self.decode_ahead()?;
            (count <= self.end).then_some(())?;
        }
        let taken = &self.decoded[self.next..self.next + count];
        self.next += count;
        Some(taken)
    }

    #[inline(never)]
    fn decode_ahead(&mut self) -> Option<()> {
        self.decoded.copy_within(self.next..self.end, 0);
        let kept = self.end - self.next;
        let strides = self.strides.bytes(self.strides.0.len().min(AHEAD - kept))?;
        let mut far = self.far;
        for (distance, &stride) in self.decoded[kept..].iter_mut().zip(strides) {
            *distance = far.distance(stride)?;
        }
        self.far = far;
        self.next = 0;
        self.end = kept + strides.len();
        Some(())
    }
}
