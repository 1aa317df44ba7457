//! Finds a program of the host, and the files without which it would not start.

use super::tree::Tree;
use crate::{Error, Remark};
use object::{
    LittleEndian,
    elf::{ELFMAG, EM_X86_64, FileHeader64},
    read::{
        ReadCache,
        elf::{FileHeader, ProgramHeader},
    },
};
use std::{
    env,
    ffi::OsStr,
    fs::File,
    io::Read,
    os::unix::{ffi::OsStrExt, fs::MetadataExt},
    path::{Path, PathBuf},
    process::{Command, Stdio},
};

/// The host's loader lists the libraries, never the one that the program names: it may be malware.
const LOADER: &str = "/lib64/ld-linux-x86-64.so.2";
const SHELL: &str = "/bin/sh";
/// The kernel's own limit on scripts that are interpreted by scripts.
const MAX_INTERPRETERS: usize = 5;
/// An archive with every locale is too large to copy for each run.
const MAX_LOCALE_ARCHIVE: u64 = 32 << 20;

pub fn is_executable(path: &Path) -> bool {
    path.metadata()
        .is_ok_and(|metadata| metadata.is_file() && metadata.mode() & 0o111 != 0)
}

/// Looks a command up as a shell does.
pub fn find(name: &OsStr) -> Result<PathBuf, Error> {
    let not_found = || Error::CommandNotFound(name.display().to_string());
    if name.as_bytes().contains(&b'/') {
        return match Path::new(name) {
            path if is_executable(path) => Ok(path.into()),
            path if path.exists() => Err(Error::Program {
                path: path.into(),
                reason: "it is not an executable file".into(),
            }),
            _ => Err(not_found()),
        };
    }
    let search = env::var_os("PATH").unwrap_or_else(|| "/usr/bin:/bin".into());
    let mut candidates =
        env::split_paths(&search).map(|directory| Path::new(".").join(directory).join(name));
    candidates
        .find(|path| is_executable(path))
        .ok_or_else(not_found)
}

/// Fails if the guest could not execute `program`.
pub fn check(program: &Path) -> Result<(), Error> {
    with_interpreters(program, &mut Tree::default(), |_, path| {
        loader_of(path).map(drop)
    })
}

/// `library_path` is the guest's `LD_LIBRARY_PATH`.
pub fn add_with_dependencies(
    tree: &mut Tree,
    program: &Path,
    library_path: Option<&OsStr>,
) -> Result<(), Error> {
    with_interpreters(program, tree, |tree, path| {
        add_libraries(tree, path, library_path)
    })
}

/// Shells run a file without `#!` as a script unless its first line looks binary, and so does init.
fn is_plain_script(head: &[u8]) -> bool {
    let mut first_line = head.iter().take_while(|&&byte| byte != b'\n');
    !head.starts_with(b"#!") && !head.starts_with(&ELFMAG) && first_line.all(|&byte| byte != 0)
}

/// Adds `program` and its interpreters, and calls `binary` for those that are not scripts.
fn with_interpreters(
    program: &Path,
    tree: &mut Tree,
    binary: impl Fn(&mut Tree, &Path) -> Result<(), Error>,
) -> Result<(), Error> {
    let mut programs = vec![program.to_owned()];
    for _ in 0..2 * MAX_INTERPRETERS {
        let Some(path) = programs.pop() else {
            return Ok(());
        };
        let path =
            tree.add_path(&std::path::absolute(&path).map_err(Error::file("find", &path))?)?;
        let mut head = Vec::new();
        File::open(&path)
            .and_then(|file| file.take(256).read_to_end(&mut head))
            .map_err(Error::file("read", &path))?;
        if is_plain_script(&head) {
            programs.push(SHELL.into());
            continue;
        }
        let Some(script) = head.strip_prefix(b"#!") else {
            binary(tree, &path)?;
            continue;
        };
        let line = script
            .split(|&byte| byte == b'\n')
            .next()
            .unwrap_or_default();
        let mut words = line
            .split(|byte| b" \t".contains(byte))
            .filter(|word| !word.is_empty())
            .map(OsStr::from_bytes);
        let interpreter = Path::new(words.next().unwrap_or_default());
        if !is_executable(interpreter) {
            return Err(Error::Program {
                path,
                reason: format!("its interpreter {interpreter:?} is missing"),
            });
        }
        programs.push(interpreter.into());
        if interpreter.ends_with("env") {
            programs.extend(
                words
                    .find(|word| !word.as_bytes().starts_with(b"-"))
                    .and_then(|name| find(name).ok()),
            );
        }
    }
    Err(Error::Program {
        path: program.into(),
        reason: "its interpreters form a loop".into(),
    })
}

/// `None` for a static program.
fn loader_of(path: &Path) -> Result<Option<PathBuf>, Error> {
    let invalid = |reason: &str| Error::Program {
        path: path.into(),
        reason: reason.into(),
    };
    let file = ReadCache::new(File::open(path).map_err(Error::file("read", path))?);
    let header = FileHeader64::<LittleEndian>::parse(&file)
        .ok()
        .filter(|header| header.e_machine(LittleEndian) == EM_X86_64);
    let segments = header.and_then(|header| header.program_headers(LittleEndian, &file).ok());
    let segments = segments.ok_or_else(|| {
        invalid("only x86-64 programs and scripts are supported, not 32-bit programs or other binary files")
    })?;
    let loader = segments
        .iter()
        .find_map(|segment| segment.interpreter(LittleEndian, &file).ok()?);
    Ok(loader.map(|loader| OsStr::from_bytes(loader).into()))
}

fn add_libraries(tree: &mut Tree, path: &Path, library_path: Option<&OsStr>) -> Result<(), Error> {
    let Some(loader) = loader_of(path)? else {
        return Ok(());
    };
    tree.add_path(&loader)?;
    let listing = Command::new(LOADER)
        .arg("--list")
        .arg(path)
        .env_clear()
        .envs(library_path.map(|value| ("LD_LIBRARY_PATH", value)))
        .stdin(Stdio::null())
        .output();
    let listing = listing.map_err(Error::file("run", LOADER))?;
    if !listing.status.success() {
        let reason = match Remark::missing_library(&listing.stderr) {
            Some(remark) => remark.to_string(),
            None => String::from_utf8_lossy(&listing.stderr).trim().into(),
        };
        return Err(Error::Program {
            path: path.into(),
            reason,
        });
    }
    for line in String::from_utf8_lossy(&listing.stdout).lines() {
        if let Some((library, _)) = line
            .split_once(" => ")
            .and_then(|(_, rest)| rest.rsplit_once(" ("))
        {
            tree.add_path(&std::path::absolute(library).map_err(Error::file("find", library))?)?;
        }
    }
    add_if_there(tree, Path::new("/etc/ld.so.cache"))
}

fn add_if_there(tree: &mut Tree, path: &Path) -> Result<(), Error> {
    if path.exists() {
        tree.add_recursively(path)
    } else {
        Ok(())
    }
}

/// Adds the time zone and the locale that the environment names, since they change what programs print.
pub fn add_locale(tree: &mut Tree) -> Result<(), Error> {
    add_if_there(tree, Path::new("/etc/localtime"))?;
    for (variable, value) in env::vars_os() {
        let Some(value) = value
            .to_str()
            .filter(|value| !["", "C", "POSIX"].contains(value))
        else {
            continue;
        };
        if variable == "TZ" {
            let zone = Path::new("/usr/share/zoneinfo").join(value.trim_start_matches(':'));
            if zone.is_file() {
                tree.add_path(&zone)?;
            }
        } else if (variable == "LANG" || variable.as_bytes().starts_with(b"LC_"))
            && !value.starts_with(['/', '.'])
        {
            let locales = Path::new("/usr/lib/locale");
            add_if_there(tree, &locales.join(value.replace("UTF-8", "utf8")))?;
            let archive = locales.join("locale-archive");
            if archive
                .metadata()
                .is_ok_and(|metadata| metadata.len() <= MAX_LOCALE_ARCHIVE)
            {
                tree.add_path(&archive)?;
            }
        }
    }
    Ok(())
}
