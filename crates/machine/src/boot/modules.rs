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
const WANTED: [&str; 7] = [
    "virtio_mmio",
    "virtiofs",
    "overlay",
    "virtio_blk",
    "virtio_net",
    "crc32c_generic",
    "ext4",
];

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
        dependencies(&module)
            .unwrap_or_default()
            .split(',')
            .for_each(|name| add(name, unseen, modules));
        modules.push(module);
    }
}

/// Those of the wanted modules that exist, unpacked, each after the ones that it depends on.
pub fn find(kernel: &Path, release: &str) -> Vec<Vec<u8>> {
    let kernel = kernel.canonicalize().unwrap_or_default();
    let roots = kernel.ancestors().skip(1).take(2).chain([Path::new("/")]);
    let found = roots
        .flat_map(|root| {
            ["lib/modules", "usr/lib/modules"].map(|modules| root.join(modules).join(release))
        })
        .find_map(|directory| {
            Some((
                fs::read_to_string(directory.join("modules.order")).ok()?,
                directory,
            ))
        });
    let (order, directory) = found.unwrap_or_default();
    let named = |line: &str| {
        Some((
            Path::new(line).file_stem()?.to_str()?.replace('-', "_"),
            directory.join(line),
        ))
    };
    let (mut unseen, mut modules) = (order.lines().filter_map(named).collect(), Vec::new());
    WANTED
        .iter()
        .for_each(|name| add(name, &mut unseen, &mut modules));
    modules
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
            find(&root.path().join("vmlinuz"), "1.0"),
            [&b"plain"[..], b"xz", b"zstd"]
        );
    }
}
