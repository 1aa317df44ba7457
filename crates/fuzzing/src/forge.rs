//! Takes a sample's files apart and seals them again, so that changes get past the checksums.

use crate::{Sample, choices::Choices};
use serde::{Serialize, de::DeserializeOwned};
use tracefan_cpu::PAGE_SIZE;
use tracefan_store::HEADER_BYTES;
use xxhash_rust::xxh3::xxh3_64_with_seed;

pub fn encode(value: &impl Serialize) -> Vec<u8> {
    bincode::serde::encode_to_vec(value, bincode::config::standard()).unwrap()
}

/// Takes one value from the front of `bytes`.
pub fn decode<T: DeserializeOwned>(bytes: &mut &[u8]) -> Option<T> {
    let (value, len) =
        bincode::serde::decode_from_slice(bytes, bincode::config::standard()).ok()?;
    bytes.split_off(..len).map(|_| value)
}

fn take<'a>(bytes: &mut &'a [u8], len: usize) -> &'a [u8] {
    bytes.split_off(..len).expect("the file is intact")
}

fn take_length(bytes: &mut &[u8]) -> usize {
    u32::from_le_bytes(take(bytes, 4).try_into().unwrap()) as usize
}

/// Sections and a trace's streams both start with their two lengths.
fn take_packed<'a>(bytes: &mut &'a [u8]) -> (&'a [u8], usize) {
    let packed_len = take_length(bytes);
    let len = take_length(bytes);
    (take(bytes, packed_len), len)
}

/// Now and then the compressed bytes are changed, or the length that they claim.
fn with_lengths(mut packed: Vec<u8>, mut len: usize, choices: &mut Choices) -> Vec<u8> {
    match choices.below(64) {
        62 => choices.edit(&mut packed),
        63 => len = choices.number() as usize,
        _ => {}
    }
    [
        [packed.len() as u32, len as u32]
            .map(u32::to_le_bytes)
            .as_flattened(),
        &packed,
    ]
    .concat()
}

pub fn unpack_streams(mut chunk: &[u8]) -> Vec<Vec<u8>> {
    let next = || (!chunk.is_empty()).then(|| take_packed(&mut chunk));
    std::iter::from_fn(next)
        .map(|(packed, len)| zstd::bulk::decompress(packed, len).unwrap())
        .collect()
}

pub fn pack_streams(streams: &[Vec<u8>], choices: &mut Choices) -> Vec<u8> {
    let pack = |stream: &Vec<u8>| {
        with_lengths(
            zstd::bulk::compress(stream, 1).unwrap(),
            stream.len(),
            choices,
        )
    };
    streams.iter().flat_map(pack).collect()
}

/// Each of these needs the file's framing to be intact.
impl Sample {
    fn seed(&self, name: &str) -> u64 {
        match name.split_once('/') {
            Some((_, number)) => self.id.wrapping_add(number.parse().unwrap()),
            None if name == "recording" => 0,
            None => self.id,
        }
    }

    fn replace_body(&mut self, name: &str, body: Vec<u8>) {
        self.files
            .get_mut(name)
            .unwrap()
            .splice(HEADER_BYTES.., body);
    }

    pub(crate) fn change_sections(
        &mut self,
        name: &str,
        choices: &mut Choices,
        change: impl FnOnce(&mut [Vec<u8>], &mut Choices),
    ) {
        let mut rest = &self.files[name][HEADER_BYTES..];
        let mut sections = Vec::new();
        let mut body = Vec::new();
        while !rest.is_empty() {
            let (packed, len) = take_packed(&mut rest);
            sections.push(lz4_flex::block::decompress(packed, len).unwrap());
            take(&mut rest, 8);
        }
        change(&mut sections, choices);
        for section in sections {
            let framed = with_lengths(lz4_flex::block::compress(&section), section.len(), choices);
            body.extend(
                framed
                    .iter()
                    .chain(&xxh3_64_with_seed(&framed, self.seed(name)).to_le_bytes()),
            );
        }
        self.replace_body(name, body);
    }

    pub(crate) fn change_chunks(&mut self, name: &str, change: impl FnOnce(&mut Vec<Vec<u8>>)) {
        let mut rest = &self.files[name][HEADER_BYTES..];
        let mut chunks = Vec::new();
        let mut body = Vec::new();
        while !rest.is_empty() {
            let len = take_length(&mut rest);
            chunks.push(take(&mut rest, len + 8)[..len].to_vec());
        }
        change(&mut chunks);
        let mut checksum = self.seed(name);
        for chunk in chunks {
            checksum = xxh3_64_with_seed(&chunk, checksum);
            body.extend(
                [
                    &(chunk.len() as u32).to_le_bytes(),
                    &chunk[..],
                    &checksum.to_le_bytes(),
                ]
                .concat(),
            );
        }
        self.replace_body(name, body);
    }

    fn page(&self, reference: u64) -> Vec<u8> {
        match &self.files["pages"][(reference >> 16) as usize..][..usize::from(reference as u16)] {
            [] => vec![0; PAGE_SIZE],
            whole if whole.len() == PAGE_SIZE => whole.into(),
            packed => lz4_flex::block::decompress(packed, PAGE_SIZE).unwrap(),
        }
    }

    fn append_page(&mut self, stored: &[u8]) -> u64 {
        let pages = self.files.get_mut("pages").unwrap();
        let reference = (pages.len() << 16 | stored.len()) as u64;
        pages.extend(
            stored
                .iter()
                .chain(&xxh3_64_with_seed(stored, self.id ^ reference).to_le_bytes()),
        );
        reference
    }

    /// Changes a checkpoint's state, or one of its first frames: the contents, their packing or the reference.
    pub(crate) fn change_checkpoint(&mut self, name: &str, choices: &mut Choices) {
        let mut store = self.clone();
        self.change_sections(name, choices, |sections, choices| {
            if choices.one_in(2) {
                let section = choices.below(sections.len());
                return choices.edit(&mut sections[section]);
            }
            let mut root: Vec<u64> = decode(&mut &sections[1][..]).unwrap();
            let mut leaf = store.page(root[0]);
            let entry = &mut leaf.as_chunks_mut().0[choices.below(72)];
            let old = u64::from_le_bytes(*entry);
            let mut page = store.page(old);
            let new = match choices.below(4) {
                0 | 1 => {
                    let span = choices.pick(&[64, PAGE_SIZE - 7]);
                    page[choices.below(span)..][..8]
                        .copy_from_slice(&choices.number().to_le_bytes());
                    store.append_page(&page)
                }
                2 => {
                    let mut packed = lz4_flex::block::compress(&page);
                    choices.edit(&mut packed);
                    store.append_page(&packed)
                }
                _ => old.wrapping_add(choices.number()),
            };
            *entry = new.to_le_bytes();
            root[0] = store.append_page(&leaf);
            sections[1] = encode(&root);
        });
        self.files.extend(store.files.remove_entry("pages"));
    }
}
