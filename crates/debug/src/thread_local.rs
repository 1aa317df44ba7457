//! Finds a thread's copy of a thread-local variable.
//!
//! The ABI leaves most of this to the C library. glibc describes its structures for debuggers in symbols that start
//! with `_thread_db_`, whose addresses gdb looks up for us.

use crate::Session;

/// Each names three numbers of 32 bits, of which the last is the offset of a member of `struct link_map`.
pub(crate) const SYMBOLS: [&str; 2] = [
    "_thread_db_link_map_l_tls_offset",
    "_thread_db_link_map_l_tls_modid",
];
/// The thread's vector of blocks is the second word at the FS base. Its entries have two words, and the one before
/// the first holds their number.
const VECTOR_IN_THREAD: u64 = 8;
const ENTRY_BYTES: u64 = 16;

/// Keys of the auxiliary vector, and the ELF program header that describes thread-local storage.
const AT_PHDR: u64 = 3;
const AT_PHNUM: u64 = 5;
const HEADER_BYTES: u64 = 56;
const PT_TLS: u32 = 7;

/// The addresses of [`SYMBOLS`], as far as gdb has told them.
pub(crate) type Descriptions = [Option<u64>; 2];

impl Session {
    fn word_at(&self, base: u64, offset: u64) -> Option<u64> {
        self.guest
            .read_word(&self.cursor, base.wrapping_add(offset))
    }

    /// Where the variables of the module with this `link_map` start for `thread`. A static program has none.
    pub(crate) fn thread_local_block(
        &self,
        thread: u32,
        link_map: u64,
        descriptions: Descriptions,
    ) -> Option<u64> {
        let pointer = self.registers(thread)?.fs_base;
        if pointer == 0 {
            return None;
        }
        // The program is the first in the list, whose link to the one before is its fifth word.
        if link_map == 0 || self.word_at(link_map, 32)? == 0 {
            return Some(pointer.wrapping_sub(self.programs_block_bytes()?));
        }
        let [static_offset, module] = descriptions.map(|description| {
            let offset = self.word_at(description?, 8)? as u32;
            self.word_at(link_map, offset.into())
        });
        // Zero and small negative numbers stand for a block that is allocated on demand.
        if let Some(offset) = static_offset.filter(|&offset| offset as i64 > 0) {
            return Some(pointer.wrapping_sub(offset));
        }
        let vector = self.word_at(pointer, VECTOR_IN_THREAD)?;
        let entries = self.word_at(vector.wrapping_sub(ENTRY_BYTES), 0)?;
        let module = module.filter(|module| (1..=entries).contains(module))?;
        let block = self.word_at(vector, module.wrapping_mul(ENTRY_BYTES))?;
        (block as i64 > 0).then_some(block)
    }

    /// The program's own block lies right below the FS base, with every C library.
    fn programs_block_bytes(&self) -> Option<u64> {
        let vector = self
            .guest
            .threads(&self.cursor)
            .first()?
            .auxiliary_vector()?;
        let value_of = |key| {
            vector
                .iter()
                .find(|pair| pair[0] == key)
                .map(|pair| pair[1])
        };
        let first = value_of(AT_PHDR)?;
        let count = value_of(AT_PHNUM)? as u16;
        let mut headers =
            (0..count).map(|index| first.wrapping_add(u64::from(index) * HEADER_BYTES));
        let header =
            headers.find(|&it| self.word_at(it, 0).map(|kind| kind as u32) == Some(PT_TLS))?;
        let address = self.word_at(header, 16)?;
        let size = self.word_at(header, 40)?;
        let alignment = self.word_at(header, 48)?.max(1);
        let padding = address.wrapping_add(size).wrapping_neg() % alignment;
        Some(size.wrapping_add(padding))
    }
}
