//! From code in the guest to the name of its function, in two steps.
//!
//! A consumer only finds the [`Place`]. [`Symbols`] then looks it up in the host's files, best in the merge, so
//! that a consumer on another host does not need the programs.

mod demangle;
mod elf;
mod go;
mod plt;

use demangle::{demangle, signature};
use elf::Elf;
use rustc_hash::FxHashMap;
use serde::{Deserialize, Serialize};
use std::{
    ffi::OsStr,
    os::unix::ffi::OsStrExt,
    path::{Path, PathBuf},
};

const UNKNOWN: &str = "[unknown]";

/// Where some code comes from, wherever it was loaded. [`crate::guest::Guest`] finds it, and [`Symbols`] names it.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Place(Source);

/// Stored results hold this, so variants are only ever added at the end.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
enum Source {
    Named {
        object: String,
        function: String,
    },
    InFile {
        path: Vec<u8>,
        offset: u64,
        /// What ran there. It tells whether the host's file is the same.
        code: Vec<u8>,
    },
}

impl Place {
    pub(crate) fn named(object: &str, function: Option<&str>) -> Self {
        Self(Source::Named {
            object: object.into(),
            function: function.unwrap_or(UNKNOWN).into(),
        })
    }

    /// Whether its name is looked up in a file of the host, which another host may lack.
    pub fn is_in_file(&self) -> bool {
        matches!(self.0, Source::InFile { .. })
    }

    pub(crate) fn unknown() -> Self {
        Self::named(UNKNOWN, None)
    }

    pub(crate) fn in_file(path: &Path, offset: u64, code: &[u8]) -> Self {
        Self(Source::InFile {
            path: path.as_os_str().as_bytes().into(),
            offset,
            code: code.into(),
        })
    }
}

/// A function, and what it is part of.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub struct Symbol {
    /// The file's name, or `[kernel]`, `[vdso]`, `[anonymous]` or `[unknown]`.
    pub object: String,
    /// Demangled, with its parameters in C++. A function without a name has its address, like `[0x7a10]`, and other code is `[unknown]`.
    pub function: String,
}

/// Names places. It reads each program and library once, from the path that it has in the guest.
#[derive(Default)]
pub struct Symbols {
    files: FxHashMap<PathBuf, Option<Elf>>,
}

impl Symbols {
    /// The function that holds `place`.
    pub fn at(&mut self, place: &Place) -> Symbol {
        match &place.0 {
            Source::Named { object, function } => Symbol {
                object: object.clone(),
                function: signature(function),
            },
            Source::InFile { path, offset, code } => {
                let path = Path::new(OsStr::from_bytes(path));
                let name = self.file(path).and_then(|elf| elf.function(*offset, code));
                let object = path.file_name().unwrap_or_default();
                Symbol {
                    object: object.to_string_lossy().into(),
                    function: signature(name.as_deref().unwrap_or(UNKNOWN)),
                }
            }
        }
    }

    /// The name of the variable that lies `distance` bytes after `place` in the same file, and the offset in it.
    pub fn variable_after(&mut self, place: &Place, distance: u64) -> Option<(String, u64)> {
        let Source::InFile { path, offset, code } = &place.0 else {
            return None;
        };
        let elf = self.file(Path::new(OsStr::from_bytes(path)))?;
        let address = elf.address_of(*offset, code)?.wrapping_add(distance);
        let variable = elf.variables.at(address)?;
        Some((signature(&variable.name), address - variable.address))
    }

    /// Whether a function called `name` starts at `place`. A place in the kernel tells only which function holds it.
    pub fn is_entry_of(&mut self, place: &Place, name: &str) -> bool {
        match &place.0 {
            Source::Named { function, .. } => function != UNKNOWN && is_called(function, name),
            Source::InFile { path, offset, code } => {
                let elf = self.file(Path::new(OsStr::from_bytes(path)));
                let names = elf.map(|elf| elf.entry_names(*offset, code));
                names.iter().flatten().any(|it| is_called(it, name))
            }
        }
    }

    /// The file in which to look for the DWARF of `place`, and its address there.
    pub fn in_debug_file(&mut self, place: &Place) -> Option<(PathBuf, u64)> {
        let Source::InFile { path, offset, code } = &place.0 else {
            return None;
        };
        let path = Path::new(OsStr::from_bytes(path));
        let elf = self.file(path)?;
        let address = elf.address_of(*offset, code)?;
        Some((elf.debug_path.as_deref().unwrap_or(path).into(), address))
    }

    fn file(&mut self, path: &Path) -> Option<&Elf> {
        let file = self.files.entry(path.into());
        file.or_insert_with(|| Elf::read(path)).as_ref()
    }
}

/// Whether `symbol` is `name`, or a copy that the compiler has made of it.
fn is_called(symbol: &str, name: &str) -> bool {
    const COPIES: [&str; 5] = [".constprop.", ".isra.", ".part.", ".lto_priv.", ".llvm."];
    let end = COPIES.iter().filter_map(|suffix| symbol.find(suffix)).min();
    let original = &symbol[..end.unwrap_or(symbol.len())];
    let is_name = |it: &str| it == name || demangle(it) == name || signature(it) == name;
    is_name(symbol) || end.is_some() && is_name(original)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_function_is_called_by_its_source_name_in_each_copy() {
        for symbol in [
            "f",
            "f.constprop.0",
            "f.part.0.isra.0",
            "_Z1fi",
            "_Z1fd.isra.0",
        ] {
            assert!(is_called(symbol, "f"), "{symbol}");
        }
        assert!(!is_called("main.work", "main") && !is_called("ff", "f"));
    }

    #[test]
    fn what_is_not_a_program_has_no_symbols() {
        for path in [
            "/dev/zero",
            "/",
            "/no/such/file",
            concat!(env!("CARGO_MANIFEST_DIR"), "/Cargo.toml"),
        ] {
            assert!(Symbols::default().file(path.as_ref()).is_none(), "{path}");
        }
    }
}
