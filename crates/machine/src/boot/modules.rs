//! Finds the modules that a kernel needs for this machine's devices.

use super::image::read_all;
use object::{
    LittleEndian,
    elf::FileHeader64,
    read::elf::{FileHeader, SectionHeader},
};
use std::{
    collections::HashMap,
    fs::{self, File},
    path::{Path, PathBuf},
};

/// ext4 asks for its checksum only when it mounts, and there is no `modprobe` to answer.
const WANTED: [&str; 6] = [
    "virtiofs",
    "overlay",
    "virtio_blk",
    "virtio_net",
    "crc32c_generic",
    "ext4",
];
const EXTENSIONS: [&str; 4] = ["ko", "ko.xz", "ko.zst", "ko.gz"];

fn unpack(path: &Path) -> Option<Vec<u8>> {
    let open = |extension: &str| File::open(path.with_extension(extension)).ok();
    (open("ko").map(read_all))
        .or_else(|| {
            open("ko.xz")
                .map(liblzma::read::XzDecoder::new)
                .map(read_all)
        })
        .or_else(|| open("ko.zst").map(|file| zstd::Decoder::new(file).and_then(read_all)))
        .or_else(|| {
            open("ko.gz")
                .map(flate2::read::GzDecoder::new)
                .map(read_all)
        })?
        .ok()
}

/// A package that is merely unpacked has no `modules.dep`, so each module is asked itself.
fn dependencies(module: &[u8]) -> Option<String> {
    let sections = FileHeader64::<LittleEndian>::parse(module)
        .ok()?
        .sections(LittleEndian, module)
        .ok()?;
    let info = sections
        .section_by_name(LittleEndian, b".modinfo")?
        .1
        .data(LittleEndian, module)
        .ok()?;
    let list = info
        .split(|&byte| byte == 0)
        .find_map(|field| field.strip_prefix(b"depends="))?;
    Some(String::from_utf8_lossy(list).replace('-', "_"))
}

fn add(name: &str, unseen: &mut HashMap<String, PathBuf>, modules: &mut Vec<Vec<u8>>) {
    if let Some(module) = unseen.remove(name).and_then(|path| unpack(&path)) {
        for name in dependencies(&module).unwrap_or_default().split(',') {
            add(name, unseen, modules);
        }
        modules.push(module);
    }
}

/// The lines of `modules.order` or `modules.builtin`, each with its module's name.
fn listed(list: &Path) -> Vec<(String, String)> {
    let lines = fs::read_to_string(list).unwrap_or_default();
    let named = |line: &str| {
        let name = Path::new(line).file_stem()?.to_str()?.replace('-', "_");
        Some((name, line.into()))
    };
    lines.lines().filter_map(named).collect()
}

/// What is installed for one kernel.
#[derive(Default)]
pub struct Modules {
    /// A file that is listed may still be missing, since distributions spread them over several packages.
    files: HashMap<String, PathBuf>,
    built_in: Vec<String>,
}

impl Modules {
    pub fn find(kernel: &Path, release: &str) -> Self {
        let kernel = kernel.canonicalize().unwrap_or_default();
        let roots = kernel.ancestors().skip(1).take(2).chain([Path::new("/")]);
        let below_roots = roots.flat_map(|root| {
            ["lib/modules", "usr/lib/modules"].map(|modules| root.join(modules).join(release))
        });
        let around = kernel.parent().filter(|parent| parent.ends_with(release));
        let mut directories = around.map(PathBuf::from).into_iter().chain(below_roots);
        let Some(directory) = directories.find(|it| it.join("modules.order").is_file()) else {
            return Self::default();
        };
        let files = listed(&directory.join("modules.order")).into_iter();
        let built_in = listed(&directory.join("modules.builtin")).into_iter();
        Self {
            files: files
                .map(|(name, line)| (name, directory.join(line)))
                .collect(),
            built_in: built_in.map(|(name, _)| name).collect(),
        }
    }

    /// Whether the kernel has `name`, built in or as a file.
    pub fn provide(&self, name: &str) -> bool {
        let exists = |path: &PathBuf| {
            let mut files = EXTENSIONS.iter().map(|it| path.with_extension(it));
            files.any(|file| File::open(file).is_ok())
        };
        self.built_in.iter().any(|it| it == name) || self.files.get(name).is_some_and(exists)
    }

    /// Those of the wanted modules that exist, each after the ones that it depends on.
    pub fn unpack_wanted(mut self) -> Vec<Vec<u8>> {
        let transport = if self.provide("virtio_mmio") {
            "virtio_mmio"
        } else {
            "virtio_pci"
        };
        let mut modules = Vec::new();
        for name in [transport].into_iter().chain(WANTED) {
            add(name, &mut self.files, &mut modules);
        }
        modules
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn modules_beside_the_kernel_are_found_however_they_are_packed() {
        let root = tempfile::tempdir().unwrap();
        let directory = root.path().join("usr/lib/modules/1.0");
        fs::create_dir_all(&directory).unwrap();
        fs::write(root.path().join("vmlinuz"), "").unwrap();
        for (name, bytes) in [
            (
                "modules.order",
                b"ext4.ko\nvirtio-mmio.ko\nsound.ko\noverlay.ko\n".to_vec(),
            ),
            ("sound.ko", b"unwanted".to_vec()),
            ("virtio-mmio.ko", b"plain".to_vec()),
            ("overlay.ko.xz", liblzma::encode_all(&b"xz"[..], 1).unwrap()),
            ("ext4.ko.zst", zstd::encode_all(&b"zstd"[..], 1).unwrap()),
        ] {
            fs::write(directory.join(name), bytes).unwrap();
        }
        assert_eq!(
            Modules::find(&root.path().join("vmlinuz"), "1.0").unpack_wanted(),
            [&b"plain"[..], b"xz", b"zstd"]
        );
    }
}
