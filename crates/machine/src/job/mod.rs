//! What init is told to do: the files to create and the command to run.

mod program;
mod tree;

use crate::Error;
use std::{
    collections::VecDeque,
    env,
    ffi::{OsStr, OsString},
    fs::File,
    io::{self, Cursor, Read},
    os::unix::ffi::OsStrExt,
    path::{Path, PathBuf},
    time::{SystemTime, UNIX_EPOCH},
};
use tracefan_guest_images::protocol::item;
use tree::Tree;

enum Data {
    Bytes(Vec<u8>),
    /// The host's file of the item's name, read when its turn comes.
    File {
        len: u64,
    },
}

struct Item {
    tag: u8,
    mode: u32,
    time: SystemTime,
    name: OsString,
    data: Data,
}

impl Item {
    fn new(tag: u8, name: impl AsRef<OsStr>, data: impl AsRef<OsStr>) -> Self {
        Self {
            tag,
            mode: 0,
            time: UNIX_EPOCH,
            name: name.as_ref().into(),
            data: Data::Bytes(data.as_ref().as_bytes().into()),
        }
    }

    fn data_len(&self) -> u64 {
        match &self.data {
            Data::Bytes(bytes) => bytes.len() as u64,
            Data::File { len } => *len,
        }
    }

    fn open(self) -> io::Result<io::Take<Box<dyn Read>>> {
        let time = if self.tag == item::CLOCK_AND_SEED { SystemTime::now() } else { self.time };
        let nanoseconds = time.duration_since(UNIX_EPOCH).unwrap_or_default().as_nanos() as u64;
        let mut head = vec![self.tag];
        head.extend(
            [self.mode.into(), nanoseconds, self.name.len() as u64, self.data_len()]
                .map(u64::to_le_bytes)
                .as_flattened(),
        );
        head.extend(self.name.as_bytes());
        let len = head.len() as u64 + self.data_len();
        let data: Box<dyn Read> = match self.data {
            Data::Bytes(bytes) => Box::new(Cursor::new(bytes)),
            Data::File { .. } => Box::new(File::open(&self.name)?),
        };
        Ok((Box::new(Cursor::new(head).chain(data)) as Box<dyn Read>).take(len))
    }
}

pub struct Job {
    items: VecDeque<Item>,
    /// The item that is being sent.
    current: Option<(OsString, io::Take<Box<dyn Read>>)>,
}

fn is_passed_on(variable: &OsStr) -> bool {
    ["PATH", "HOME", "TERM", "TZ", "LANG", "LANGUAGE"].iter().any(|name| variable == *name)
        || variable.as_bytes().starts_with(b"LC_")
}

impl Job {
    /// A job that runs `command` in the current directory, with the files that it needs and `copies`.
    pub fn new(command: &[OsString], copies: &[PathBuf]) -> Result<Self, Error> {
        let directory = env::current_dir().map_err(Error::file("find", "the current directory"))?;
        let program = program::find(command.first().map_or(OsStr::new(""), OsString::as_os_str))?;
        let mut tree = Tree::default();
        tree.add_path(&directory)?;
        program::add_with_dependencies(&mut tree, &directory.join(&program))?;
        program::add_locale(&mut tree)?;
        for copy in copies {
            let path = directory.join(copy);
            tree.add_recursively(&path)?;
            // A program among the copies is there to be run. If it cannot be, that is the command's to find.
            if program::is_executable(&path) {
                let _ = program::add_with_dependencies(&mut tree, &path);
            }
        }

        let mut items = VecDeque::from(tree.into_items());
        items.push_back(Item::new(item::PROGRAM, program, directory));
        items.extend(command.iter().map(|argument| Item::new(item::ARGUMENT, argument, "")));
        let variables = env::vars_os().filter(|(name, _)| is_passed_on(name));
        items.extend(variables.map(|(name, value)| Item::new(item::VARIABLE, name, value)));
        let mut seed = [0; 32];
        let random = Path::new("/dev/urandom");
        File::open(random)
            .and_then(|mut file| file.read_exact(&mut seed))
            .map_err(Error::file("read", random))?;
        items.push_back(Item::new(item::CLOCK_AND_SEED, "", OsStr::from_bytes(&seed)));
        items.push_back(Item::new(item::END, "", ""));
        Ok(Self { items, current: None })
    }

    /// How much guest memory the job's files take, at least.
    pub fn bytes(&self) -> u64 {
        self.items.iter().map(Item::data_len).sum()
    }

    /// The next `len` bytes of the job, or fewer at its end.
    pub(crate) fn next_bytes(&mut self, len: usize) -> Result<Vec<u8>, Error> {
        let mut bytes = Vec::with_capacity(len);
        while bytes.len() < len {
            if let Some((name, reader)) = self.current.as_mut().filter(|(_, reader)| reader.limit() > 0) {
                let read = reader.take((len - bytes.len()) as u64).read_to_end(&mut bytes);
                let read = read.and_then(|read| {
                    if read > 0 { Ok(()) } else { Err(io::Error::other("it shrank meanwhile")) }
                });
                read.map_err(Error::file("copy", name.as_os_str()))?;
            } else if let Some(item) = self.items.pop_front() {
                let name = item.name.clone();
                let reader = item.open().map_err(Error::file("copy", &name))?;
                self.current = Some((name, reader));
            } else {
                break;
            }
        }
        Ok(bytes)
    }
}
