//! Kernel files: an ELF vmlinux, or a bzImage with one inside.

use super::{acpi, command_line, modules::Modules};
use crate::{Error, virtio::Transport};
use linux_loader::bootparam::setup_header;
use std::{
    fs::File,
    io::{self, Read},
    path::{Path, PathBuf},
};
use vm_memory::ByteValued;

/// Bounds both the file and what it unpacks to. A vmlinux with debugging information stays below it.
const MAX_BYTES: u64 = 2 << 30;
const SETUP_HEADER: usize = 0x1f1;
const ELF_MAGIC: &[u8] = b"\x7fELF";

pub struct Kernel {
    pub(super) path: PathBuf,
    file: Vec<u8>,
    /// In the order in which to load them.
    pub(super) modules: Vec<Vec<u8>>,
    /// The user's part of the command line.
    arguments: String,
}

impl Kernel {
    /// `arguments` are added to its command line.
    pub fn open(path: &Path, arguments: &str) -> Result<Self, Error> {
        command_line::check(arguments)?;
        let mut kernel = Self::without_modules(path)?;
        kernel.modules = kernel.installed_modules().unpack_wanted();
        kernel.arguments = arguments.into();
        Ok(kernel)
    }

    pub(super) fn without_modules(path: &Path) -> Result<Self, Error> {
        let mut file = Vec::new();
        File::open(path)
            .and_then(|opened| match opened.metadata()? {
                metadata if metadata.is_file() => opened.take(MAX_BYTES).read_to_end(&mut file),
                _ => Err(io::Error::other("it is not a regular file")),
            })
            .map_err(Error::file("read the kernel", path))?;
        let kernel = Self {
            path: path.into(),
            file,
            modules: Vec::new(),
            arguments: String::new(),
        };
        if !kernel.file.starts_with(ELF_MAGIC) {
            kernel.payload()?;
        }
        Ok(kernel)
    }

    pub(super) fn installed_modules(&self) -> Modules {
        let release = self.release();
        release.map_or_else(Modules::default, |it| Modules::find(&self.path, it))
    }

    pub(super) fn command_line(&self, transport: Transport) -> String {
        let release = self.release().unwrap_or_default();
        command_line::compose(release, transport, &self.arguments)
    }

    /// MMIO costs the guest less, so it gets PCI only if it has no driver for that. `elf` is the unpacked image.
    pub(super) fn transport(&self, elf: &[u8]) -> Transport {
        let has = |text: &str| {
            let mut files = self.modules.iter().map(Vec::as_slice).chain([elf]);
            files.any(|file| memchr::memmem::find(file, text.as_bytes()).is_some())
        };
        if !has(acpi::MMIO_ID) && has("virtio-pci\0") {
            Transport::Pci
        } else {
            Transport::Mmio
        }
    }

    /// What `uname -r` is going to say.
    pub(super) fn release(&self) -> Option<&str> {
        const BANNER: &[u8] = b"Linux version ";
        let start = if self.file.starts_with(ELF_MAGIC) {
            let is_banner =
                |text: &[u8]| text.starts_with(BANNER) && text[BANNER.len()].is_ascii_digit();
            self.file.windows(BANNER.len() + 1).position(is_banner)? + BANNER.len()
        } else {
            usize::from(self.header()?.kernel_version) + 512
        };
        str::from_utf8(self.file.get(start..)?.split(|&byte| byte <= b' ').next()?).ok()
    }

    fn header(&self) -> Option<&setup_header> {
        let bytes = self
            .file
            .get(SETUP_HEADER..SETUP_HEADER + size_of::<setup_header>())?;
        setup_header::from_slice(bytes).filter(|header| header.header.to_le_bytes() == *b"HdrS")
    }

    /// Changes with anything that the booted state depends on, apart from the CPUs and the memory size.
    pub fn fingerprint(&self) -> u128 {
        let mut hasher = xxhash_rust::xxh3::Xxh3::new();
        hasher.update(&self.file);
        hasher.update(tracefan_guest_images::INIT);
        for transport in [Transport::Mmio, Transport::Pci] {
            hasher.update(self.command_line(transport).as_bytes());
            hasher.update(&acpi::tables(0, transport, 1).0);
        }
        for module in &self.modules {
            hasher.update(module);
        }
        hasher.digest128()
    }

    pub(super) fn invalid(&self, reason: impl ToString) -> Error {
        Error::Kernel {
            path: self.path.clone(),
            reason: reason.to_string(),
        }
    }

    /// The compressed vmlinux of a bzImage (the kernel's Documentation/arch/x86/boot.rst).
    fn payload(&self) -> Result<&[u8], Error> {
        let header = self
            .header()
            .ok_or_else(|| self.invalid("it is neither a bzImage nor an ELF vmlinux"))?;
        let start = (usize::from(header.setup_sects) + 1) * 512 + header.payload_offset as usize;
        self.file
            .get(start..start + header.payload_length as usize)
            .ok_or_else(|| self.invalid("it is cut short"))
    }

    /// The host unpacks a bzImage: it is faster, and the kernel's own unpacker leaves 64-bit mode.
    pub(super) fn elf(&self) -> Result<std::borrow::Cow<'_, [u8]>, Error> {
        if self.file.starts_with(ELF_MAGIC) {
            return Ok(self.file.as_slice().into());
        }
        let payload = self.payload()?;
        // Except with gzip, whose stream ends that way itself, the unpacked size is appended.
        let stream = &payload[..payload.len().saturating_sub(4)];
        let unpacked = match payload {
            [0x1f, 0x8b, ..] => read_all(flate2::read::GzDecoder::new(payload)),
            [0xfd, b'7', b'z', ..] => read_all(liblzma::read::XzDecoder::new(stream)),
            [0x28, 0xb5, 0x2f, 0xfd, ..] => zstd::Decoder::new(stream).and_then(read_all),
            [0x02, 0x21, 0x4c, 0x18, ..] => legacy_lz4(stream.get(4..).unwrap_or_default()),
            _ => return Err(self.invalid("its compression is not gzip, xz, zstd or LZ4")),
        };
        unpacked
            .map(Into::into)
            .map_err(|error| self.invalid(format!("it does not unpack: {error}")))
    }
}

pub(super) fn read_all(from: impl Read) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    from.take(MAX_BYTES).read_to_end(&mut bytes).map(|_| bytes)
}

/// Blocks of at most 8 MiB, each behind its compressed length.
fn legacy_lz4(mut rest: &[u8]) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    while let Some((len, tail)) = rest
        .split_first_chunk()
        .filter(|_| (bytes.len() as u64) < MAX_BYTES)
    {
        let block;
        (block, rest) = tail
            .split_at_checked(u32::from_le_bytes(*len) as usize)
            .ok_or(io::ErrorKind::UnexpectedEof)?;
        let start = bytes.len();
        bytes.resize(start + (8 << 20), 0);
        let len = lz4_flex::block::decompress_into(block, &mut bytes[start..])
            .map_err(io::Error::other)?;
        bytes.truncate(start + len);
    }
    Ok(bytes)
}
