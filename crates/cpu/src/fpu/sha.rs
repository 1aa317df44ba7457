//! The SHA instructions, for hosts without them (Intel SDM volume 2, "SHA1RNDS4" to "SHA256MSG2").

use super::{unit::SSE, vector::read_source};
use crate::{
    insn::Decoded,
    op::{Handlers, slow, specialise},
};
use iced_x86::Mnemonic::{self, *};

/// A register's four words, the lowest first.
type Words = [u32; 4];

fn words(register: &[u8; 32]) -> Words {
    std::array::from_fn(|index| u32::from_le_bytes(register.as_chunks().0[index]))
}

fn sum<const N: usize>(terms: [u32; N]) -> u32 {
    terms.into_iter().fold(0, u32::wrapping_add)
}

fn choose(x: u32, y: u32, z: u32) -> u32 {
    x & y | !x & z
}

fn majority(x: u32, y: u32, z: u32) -> u32 {
    x & y | x & z | y & z
}

fn sha1_rounds([mut d, mut c, mut b, mut a]: Words, message: Words, stage: u8) -> Words {
    // The first word of the message has E added already.
    let mut e = 0;
    for word in message.into_iter().rev() {
        let (mixed, constant) = match stage % 4 {
            0 => (choose(b, c, d), 0x5a82_7999),
            1 => (b ^ c ^ d, 0x6ed9_eba1),
            2 => (majority(b, c, d), 0x8f1b_bcdc),
            _ => (b ^ c ^ d, 0xca62_c1d6),
        };
        let new = sum([mixed, a.rotate_left(5), word, e, constant]);
        [a, b, c, d, e] = [new, a, b.rotate_left(30), c, d];
    }
    [d, c, b, a]
}

fn sha256_rounds(
    [mut h, mut g, mut d, mut c]: Words,
    [mut f, mut e, mut b, mut a]: Words,
    message: Words,
) -> Words {
    let rotations = |x: u32, counts: [u32; 3]| {
        counts
            .iter()
            .fold(0, |all, &count| all ^ x.rotate_right(count))
    };
    for &word in &message[..2] {
        let first = sum([choose(e, f, g), rotations(e, [6, 11, 25]), word, h]);
        let second = sum([majority(a, b, c), rotations(a, [2, 13, 22])]);
        [a, b, c, d, e, f, g, h] = [sum([first, second]), a, b, c, sum([d, first]), e, f, g];
    }
    [f, e, b, a]
}

fn compute(kind: Mnemonic, x: Words, y: Words, xmm0: Words, immediate: u8) -> Words {
    let sigma0 = |w: u32| w.rotate_right(7) ^ w.rotate_right(18) ^ w >> 3;
    let sigma1 = |w: u32| w.rotate_right(17) ^ w.rotate_right(19) ^ w >> 10;
    match kind {
        Sha1rnds4 => sha1_rounds(x, y, immediate),
        Sha1nexte => [y[0], y[1], y[2], sum([y[3], x[3].rotate_left(30)])],
        Sha1msg1 => [x[0] ^ y[2], x[1] ^ y[3], x[2] ^ x[0], x[3] ^ x[1]],
        Sha1msg2 => {
            let next = |word: usize, earlier: u32| (x[word] ^ earlier).rotate_left(1);
            let top = next(3, y[2]);
            [next(0, top), next(1, y[0]), next(2, y[1]), top]
        }
        Sha256rnds2 => sha256_rounds(x, y, xmm0),
        Sha256msg1 => {
            let following = [x[1], x[2], x[3], y[0]];
            std::array::from_fn(|word| sum([x[word], sigma0(following[word])]))
        }
        _ => {
            let next = |word: usize, earlier: u32| sum([x[word], sigma1(earlier)]);
            let first = next(0, y[2]);
            let second = next(1, y[3]);
            [first, second, next(2, first), next(3, second)]
        }
    }
}

pub(super) fn select(d: &mut Decoded) -> Option<Handlers> {
    let kind = d.mnemonic();
    let is_sha = matches!(
        kind,
        Sha1rnds4 | Sha1nexte | Sha1msg1 | Sha1msg2 | Sha256rnds2 | Sha256msg1 | Sha256msg2
    );
    (is_sha && d.borrowed.sha).then(|| {
        specialise!(KIND: Mnemonic = kind, [Sha1rnds4, Sha1nexte, Sha1msg1, Sha1msg2, Sha256rnds2, Sha256msg1; Sha256msg2] =>
            slow(|c, op| {
                let source = words(&read_source(c, op, SSE, op.src, 16, 1)?);
                let old = words(c.vector(op.dst));
                let xmm0 = words(c.vector(0));
                let new = compute(KIND, old, source, xmm0, op.imm as u8);
                c.set_vector(op.dst, SSE, new.map(u32::to_le_bytes).as_flattened());
                Ok(())
            })
        )
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::{arch::x86_64::*, mem::transmute};

    #[target_feature(enable = "sha")]
    fn on_host(x: Words, y: Words, z: Words) -> [(Mnemonic, u8, Words); 10] {
        // SAFETY: any 16 bytes are a value of both types.
        let [x, y, z] = unsafe { transmute::<[Words; 3], [__m128i; 3]>([x, y, z]) };
        let results = [
            (Sha1rnds4, 0, _mm_sha1rnds4_epu32::<0>(x, y)),
            (Sha1rnds4, 1, _mm_sha1rnds4_epu32::<1>(x, y)),
            (Sha1rnds4, 2, _mm_sha1rnds4_epu32::<2>(x, y)),
            (Sha1rnds4, 3, _mm_sha1rnds4_epu32::<3>(x, y)),
            (Sha1nexte, 0, _mm_sha1nexte_epu32(x, y)),
            (Sha1msg1, 0, _mm_sha1msg1_epu32(x, y)),
            (Sha1msg2, 0, _mm_sha1msg2_epu32(x, y)),
            (Sha256rnds2, 0, _mm_sha256rnds2_epu32(x, y, z)),
            (Sha256msg1, 0, _mm_sha256msg1_epu32(x, y)),
            (Sha256msg2, 0, _mm_sha256msg2_epu32(x, y)),
        ];
        results.map(|(kind, immediate, result)| {
            // SAFETY: as above.
            let words = unsafe { transmute::<__m128i, Words>(result) };
            (kind, immediate, words)
        })
    }

    #[test]
    fn each_instruction_gives_what_the_hosts_does() {
        if !is_x86_feature_detected!("sha") {
            return eprintln!("SKIPPED: this host has no SHA instructions");
        }
        let mut state = 1_u64;
        let mut word = |_| {
            state = state.wrapping_mul(6364136223846793005).wrapping_add(1);
            (state >> 32) as u32
        };
        for _ in 0..1000 {
            let [x, y, z]: [Words; 3] = std::array::from_fn(|_| std::array::from_fn(&mut word));
            // SAFETY: the host has the feature.
            for (kind, immediate, expected) in unsafe { on_host(x, y, z) } {
                assert_eq!(compute(kind, x, y, z, immediate), expected, "{kind:?}");
            }
        }
    }
}
