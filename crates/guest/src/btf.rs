//! The kernel's description of its own types (`Documentation/bpf/btf.rst`), as far as offsets go.

use rustc_hash::FxHashMap;

/// The magic, version 1 and no flags.
const START: [u8; 4] = [0x9f, 0xeb, 1, 0];
const STRUCT: u32 = 4;
const UNION: u32 = 5;
const VARIABLE: u32 = 14;
const SECTION: u32 = 15;
/// A typedef, `volatile`, `const`, `restrict` and a type tag only pass on to another type.
const ALIASES: [u32; 5] = [8, 9, 10, 11, 18];
/// How many types one question may visit. Types from the guest may form cycles.
const VISITS: u32 = 1000;

#[derive(Clone, Copy)]
struct Type {
    name: u32,
    kind: u32,
    has_bit_fields: bool,
    /// The size, or the type that this one refers to.
    operand: u32,
    /// Where its members start in the words, and how many there are.
    members: (usize, usize),
}

pub(crate) struct Btf {
    words: Vec<u32>,
    strings: Vec<u8>,
    /// The type with the number `n` is at `n - 1`.
    types: Vec<Type>,
    structs: FxHashMap<Vec<u8>, Type>,
}

fn words(bytes: &[u8]) -> Vec<u32> {
    bytes
        .as_chunks()
        .0
        .iter()
        .map(|&word| u32::from_le_bytes(word))
        .collect()
}

impl Btf {
    /// Finds the BTF in the kernel's read-only data, which may hold that of BPF programs too.
    pub fn find(image: &[u8]) -> Option<Self> {
        let mut candidates = memchr::memmem::find_iter(image, &START)
            .take(64)
            .flat_map(|at| Self::parse(&image[at..]));
        candidates.find(|btf| btf.offset("task_struct", "comm").is_some())
    }

    fn parse(bytes: &[u8]) -> Option<Self> {
        let [_, header, types_at, types_len, strings_at, strings_len] = words(bytes.get(..24)?)[..]
        else {
            return None;
        };
        let section = |at: u32, len: u32| {
            bytes
                .get(header as usize + at as usize..)?
                .get(..len as usize)
        };
        let words = words(section(types_at, types_len)?);
        let strings = section(strings_at, strings_len)?.into();
        let mut btf = Self {
            words,
            strings,
            types: Vec::new(),
            structs: FxHashMap::default(),
        };
        let mut at = 0;
        while let Some(&[name, info, operand]) = btf.words.get(at..at + 3) {
            let kind = info >> 24 & 0x1f;
            let count = info as usize & 0xffff;
            let new = Type {
                name,
                kind,
                has_bit_fields: info >> 31 != 0,
                operand,
                members: (at + 3, count),
            };
            btf.types.push(new);
            if kind == STRUCT {
                btf.structs.entry(btf.name(name).into()).or_insert(new);
            }
            at += 3 + match kind {
                1 | VARIABLE | 17 => 1,
                3 => 3,
                STRUCT | UNION | SECTION | 19 => 3 * count,
                6 | 13 => 2 * count,
                2 | 7..=12 | 16 | 18 => 0,
                _ => return None,
            };
        }
        (at == btf.words.len()).then_some(btf)
    }

    fn name(&self, at: u32) -> &[u8] {
        let rest = self.strings.get(at as usize..).unwrap_or_default();
        &rest[..rest.iter().take(128).take_while(|&&byte| byte != 0).count()]
    }

    fn numbered(&self, number: u32) -> Option<Type> {
        self.types.get((number as usize).checked_sub(1)?).copied()
    }

    fn members(&self, of: Type) -> &[[u32; 3]] {
        self.words[of.members.0..][..3 * of.members.1].as_chunks().0
    }

    /// A member's offset in bits and its type. Those of anonymous members count as the structure's own.
    fn member(&self, of: Type, name: &str, visits: &mut u32) -> Option<(u64, Type)> {
        *visits = visits.checked_sub(1)?;
        match of.kind {
            STRUCT | UNION => self.members(of).iter().find_map(|&[member, number, bits]| {
                let bits = u64::from(if of.has_bit_fields {
                    bits & 0xff_ffff
                } else {
                    bits
                });
                let (within, found) = match self.name(member) {
                    b"" => self.member(self.numbered(number)?, name, visits)?,
                    other if other == name.as_bytes() => (0, self.numbered(number)?),
                    _ => return None,
                };
                Some((bits + within, found))
            }),
            kind if ALIASES.contains(&kind) => {
                self.member(self.numbered(of.operand)?, name, visits)
            }
            _ => None,
        }
    }

    /// Like `offsetof`, for a `path` such as `f_path.dentry`.
    pub fn offset(&self, structure: &str, path: &str) -> Option<u64> {
        let start = (0, *self.structs.get(structure.as_bytes())?);
        let (bits, _) = path.split('.').try_fold(start, |(bits, outer), name| {
            self.member(outer, name, &mut { VISITS })
                .map(|(within, inner)| (bits + within, inner))
        })?;
        Some(bits / 8)
    }

    pub fn size(&self, structure: &str) -> Option<u64> {
        Some(self.structs.get(structure.as_bytes())?.operand.into())
    }

    /// A per-CPU variable's offset in its section.
    pub fn per_cpu(&self, variable: &str) -> Option<u64> {
        let section = self
            .types
            .iter()
            .find(|it| it.kind == SECTION && self.name(it.name) == b".data..percpu")?;
        self.members(*section)
            .iter()
            .find_map(|&[number, offset, _]| {
                (self.name(self.numbered(number)?.name) == variable.as_bytes())
                    .then_some(offset.into())
            })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// `struct task_struct { int pid; union { int comm; }; }`, where the union has the type `inner`.
    fn sample(inner: u32) -> Vec<u8> {
        let strings = b"\0task_struct\0pid\0comm\0";
        let types = [
            &[0, 1 << 24, 4, 32][..],
            &[0, UNION << 24 | 1, 4, 17, 1, 0],
            &[1, STRUCT << 24 | 2, 8, 13, 1, 0, 0, inner, 32],
        ]
        .concat();
        let len = 4 * types.len() as u32;
        let header = [
            u32::from_le_bytes(START),
            24,
            0,
            len,
            len,
            strings.len() as u32,
        ];
        header
            .iter()
            .chain(&types)
            .flat_map(|word| word.to_le_bytes())
            .chain(*strings)
            .collect()
    }

    #[test]
    fn members_of_anonymous_unions_are_found() {
        let btf = Btf::find(&[&START[..], &[7; 40], &sample(2)].concat()).unwrap();
        assert_eq!(
            ["pid", "comm", "mm"].map(|name| btf.offset("task_struct", name)),
            [Some(0), Some(4), None]
        );
    }

    #[test]
    fn a_type_that_holds_itself_ends_the_search() {
        assert!(Btf::find(&sample(3)).is_none());
    }

    #[test]
    fn a_description_that_is_cut_short_is_refused() {
        let whole = sample(2);
        assert!((0..whole.len()).all(|len| Btf::find(&whole[..len]).is_none()));
    }
}
