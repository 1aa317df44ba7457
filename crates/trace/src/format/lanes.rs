//! The steps of the encoder that work on several values at once. They use SSE2, which every host has.

use super::FAR;
use std::arch::x86_64::*;

/// This many strides are made at once.
pub(super) const GROUP: usize = 16;

/// The index of the first of `candidates` that equals `wanted`.
#[inline(always)]
pub(super) fn position(candidates: &[u32; 4], wanted: u32) -> Option<u8> {
    // SAFETY: SSE2 is part of x86-64, and the array has the 16 bytes that are loaded.
    let equal = unsafe {
        let candidates = _mm_loadu_si128(candidates.as_ptr().cast());
        let lanes = _mm_cmpeq_epi32(candidates, _mm_set1_epi32(wanted as i32));
        _mm_movemask_ps(_mm_castsi128_ps(lanes))
    };
    (equal != 0).then(|| equal.trailing_zeros() as u8)
}

/// Brings an element into the host's cache, if there is one.
#[inline(always)]
pub(super) fn prefetch<T>(table: &[T], index: usize) {
    // SAFETY: SSE is part of x86-64, and a prefetch of any address is harmless.
    unsafe { _mm_prefetch::<_MM_HINT_T0>(table.as_ptr().wrapping_add(index).cast()) }
}

/// Four distances in 32 bits each. One that does not fit becomes a large number.
#[inline(always)]
fn narrow(distances: &[u64; 4]) -> __m128i {
    // SAFETY: SSE2 is part of x86-64, and the array has the 32 bytes that are loaded.
    unsafe {
        let first = _mm_loadu_ps(distances.as_ptr().cast());
        let second = _mm_loadu_ps(distances[2..].as_ptr().cast());
        let low = _mm_castps_si128(_mm_shuffle_ps::<0b10_00_10_00>(first, second));
        let high = _mm_castps_si128(_mm_shuffle_ps::<0b11_01_11_01>(first, second));
        let fits = _mm_cmpeq_epi32(high, _mm_srai_epi32::<31>(low));
        let large = _mm_andnot_si128(fits, _mm_set1_epi32(i32::MAX));
        _mm_or_si128(_mm_and_si128(fits, low), large)
    }
}

/// The zigzag code of each distance, or [`FAR`] if that is less. Also gives a bit for each that is far.
#[inline(always)]
pub(super) fn strides(distances: &[u64; GROUP]) -> ([u8; GROUP], u16) {
    let quarters = distances.as_chunks::<4>().0;
    let [a, b, c, d] = [0, 1, 2, 3].map(|index| narrow(&quarters[index]));
    // SAFETY: SSE2 is part of x86-64, and any 16 bytes are a valid array.
    unsafe {
        // Packing saturates, and the codes of -128 and 127 are beyond `FAR`.
        let bytes = _mm_packs_epi16(_mm_packs_epi32(a, b), _mm_packs_epi32(c, d));
        let signs = _mm_cmplt_epi8(bytes, _mm_setzero_si128());
        let codes = _mm_xor_si128(_mm_add_epi8(bytes, bytes), signs);
        let far = _mm_set1_epi8(FAR as i8);
        let strides = _mm_min_epu8(codes, far);
        let are_far = _mm_movemask_epi8(_mm_cmpeq_epi8(strides, far));
        (
            std::mem::transmute::<__m128i, [u8; GROUP]>(strides),
            are_far as u16,
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::format::zigzag;

    #[test]
    fn strides_are_zigzag_codes_up_to_far() {
        let powers = (0..64).map(|bit| 1_u64 << bit);
        let centres = powers.flat_map(|power| [power, power.wrapping_neg()]);
        for centre in centres {
            let distances =
                std::array::from_fn(|index| centre.wrapping_add(index as u64).wrapping_sub(8));
            let (strides, are_far) = strides(&distances);
            for (index, distance) in distances.into_iter().enumerate() {
                let expected = zigzag(distance).min(FAR.into()) as u8;
                assert_eq!(strides[index], expected, "{distance:#x}");
                assert_eq!(are_far >> index & 1 == 1, expected == FAR);
            }
        }
    }
}
