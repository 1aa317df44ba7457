//! What init is told to do: the files to create and the command to run.

mod limits;
mod program;
mod tree;

pub use limits::Limits;

use crate::{Error, Root, Setup, Window, descriptors::Descriptor};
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

const STANDARD_PATH: &str = "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin";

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
        let nanoseconds = (self.time)
            .duration_since(UNIX_EPOCH)
            .unwrap_or_default()
            .as_nanos() as u64;
        let mut head = vec![self.tag];
        head.extend(
            [
                self.mode.into(),
                nanoseconds,
                self.name.len() as u64,
                self.data_len(),
            ]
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

pub struct Launch {
    items: VecDeque<Item>,
    /// The item that is being sent.
    current: Option<(OsString, io::Take<Box<dyn Read>>)>,
    pub(crate) window: Window,
    /// Where the command starts.
    pub(crate) directory: PathBuf,
}

fn is_passed_on(variable: &OsStr) -> bool {
    ["PATH", "HOME", "TERM", "TZ", "LANG", "LANGUAGE"]
        .iter()
        .any(|name| variable == *name)
        || variable.as_bytes().starts_with(b"LC_")
}

fn numbered(tag: u8, number: usize, name: impl AsRef<OsStr>) -> Item {
    Item {
        mode: number as u32,
        ..Item::new(tag, name, "")
    }
}

fn descriptor_item(descriptor: &Descriptor) -> Item {
    let numbers = descriptor.numbers.iter().map(|&number| number.into());
    let values = [descriptor.offset].into_iter().chain(numbers);
    Item {
        data: Data::Bytes(values.flat_map(u64::to_le_bytes).collect()),
        ..numbered(item::DESCRIPTOR, descriptor.role as usize, &descriptor.path)
    }
}

/// The files to copy, then the program and where it starts.
fn files_and_program(setup: &Setup) -> Result<(Vec<Item>, PathBuf, PathBuf), Error> {
    let mut directory = env::current_dir().map_err(Error::file("find", "the current directory"))?;
    let mut program = PathBuf::from(setup.command.first().cloned().unwrap_or_default());
    let mut tree = Tree::default();
    if setup.root != Root::FirstDisk {
        program = program::find(program.as_os_str())?;
        program::check(&program)?;
    }
    let mut variables = setup.variables.iter();
    let library_path = variables.rfind(|(name, _)| name == "LD_LIBRARY_PATH");
    let library_path = library_path.map(|(_, value)| value.as_os_str());
    // The guest has a /dev of its own, in which only the host's /dev/shm shows.
    let unseen = |path: &Path| {
        let is_hidden = path.starts_with("/dev") && !path.starts_with("/dev/shm");
        setup.root == Root::Isolated || setup.root == Root::Host && is_hidden
    };
    if unseen(&directory) {
        tree.add_path(&directory)?;
    }
    if unseen(&directory.join(&program)) {
        program::add_with_dependencies(&mut tree, &directory.join(&program), library_path)?;
        program::add_locale(&mut tree)?;
    }
    for copy in &setup.copies {
        let path = directory.join(copy);
        tree.add_recursively(&path)?;
        // A program among the copies is there to be run. If it cannot be, that is the command's to find.
        if setup.root == Root::Isolated && program::is_executable(&path) {
            let _ = program::add_with_dependencies(&mut tree, &path, library_path);
        }
    }
    let mut shares = Vec::new();
    for (number, share) in setup.shares.iter().enumerate() {
        let path = share.canonicalize().map_err(Error::file("share", share))?;
        if path.parent().is_none() {
            return Err(Error::file("share", share)(io::Error::other(
                "name the directories below the root",
            )));
        }
        // With the links by which the user knows it.
        tree.add_path(&directory.join(share))?;
        shares.push(numbered(item::SHARE, number, path));
    }
    if setup.root == Root::FirstDisk
        && !shares
            .iter()
            .any(|share| directory.starts_with(&share.name))
    {
        directory = "/".into();
    }
    // Shares come last, or else a copy would overwrite its own original, and outer ones before inner ones.
    shares.sort_by_key(|share| share.name.len());
    Ok((
        tree.into_items().into_iter().chain(shares).collect(),
        program,
        directory,
    ))
}

impl Launch {
    pub fn new(setup: &Setup) -> Result<Self, Error> {
        let steps = [
            (setup.root == Root::Host, item::HOST_ROOT),
            (setup.root == Root::FirstDisk, item::DISK_ROOT),
            (
                !setup.disks.is_empty() && !setup.keep_disk_writes,
                item::DROPS_DISK_WRITES,
            ),
            (setup.waits_for_all, item::WAIT),
            (!setup.forwards.is_empty(), item::NETWORK),
            (
                !setup.shares.is_empty() || setup.keep_disk_writes,
                item::FLUSH,
            ),
        ];
        let mut items: VecDeque<_> = steps
            .into_iter()
            .filter(|(wanted, _)| *wanted)
            .map(|(_, tag)| Item::new(tag, "", ""))
            .collect();
        let (files, program, directory) = files_and_program(setup)?;
        items.extend(files);
        items.push_back(Item::new(item::PROGRAM, program, &directory));
        items.extend(setup.limits.items());
        items.extend(
            setup
                .command
                .iter()
                .map(|argument| Item::new(item::ARGUMENT, argument, "")),
        );
        let variables = env::vars_os().filter(|(name, _)| is_passed_on(name));
        // The host's directories of programs mean nothing in another system.
        let search = (setup.root == Root::FirstDisk).then(|| ("PATH".into(), STANDARD_PATH.into()));
        let variables = variables
            .chain(search)
            .chain(setup.variables.iter().cloned());
        items.extend(variables.map(|(name, value)| Item::new(item::VARIABLE, name, value)));
        items.extend(setup.descriptors.0.iter().map(descriptor_item));
        let mut seed = [0; 32];
        let random = Path::new("/dev/urandom");
        File::open(random)
            .and_then(|mut file| file.read_exact(&mut seed))
            .map_err(Error::file("read", random))?;
        items.push_front(Item::new(
            item::CLOCK_AND_SEED,
            "",
            OsStr::from_bytes(&seed),
        ));
        items.push_back(Item::new(item::END, "", ""));
        let window = (setup.terminal.as_ref())
            .map(|terminal| terminal.window.clone())
            .unwrap_or_default();
        Ok(Self {
            items,
            current: None,
            window,
            directory,
        })
    }

    /// Has init look at the first `count` slots, right after it has set the clock.
    pub(crate) fn announce_devices(&mut self, count: usize) {
        for slot in (0..count).rev() {
            self.items.insert(1, numbered(item::DEVICE, slot, ""));
        }
    }

    /// How much guest memory the job's files take, at least.
    pub fn bytes(&self) -> u64 {
        self.items.iter().map(Item::data_len).sum()
    }

    /// Puts the present date into the job, whose first bytes the guest is about to read.
    pub(crate) fn date(&mut self) -> SystemTime {
        let now = SystemTime::now();
        let clocks = self
            .items
            .iter_mut()
            .filter(|it| it.tag == item::CLOCK_AND_SEED);
        clocks.for_each(|it| it.time = now);
        now
    }

    /// The next `len` bytes of the job, or fewer at its end.
    pub(crate) fn next_bytes(&mut self, len: usize) -> Result<Vec<u8>, Error> {
        let mut bytes = Vec::with_capacity(len);
        while bytes.len() < len {
            if let Some((name, reader)) = self
                .current
                .as_mut()
                .filter(|(_, reader)| reader.limit() > 0)
            {
                let read = reader
                    .take((len - bytes.len()) as u64)
                    .read_to_end(&mut bytes);
                let read = read.and_then(|read| {
                    if read > 0 {
                        Ok(())
                    } else {
                        Err(io::Error::other("it shrank meanwhile"))
                    }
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
