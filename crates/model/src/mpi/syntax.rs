//! One line of a time-independent trace: `RANK ACTION ARGUMENT...`.

use super::Collective;
use crate::platform::units;

/// The bytes of each of SimGrid's predefined datatypes, by number.
const TYPE_BYTES: [u8; 60] = [
    8, 4, 1, 2, 8, 4, 1, 8, 1, 1, 2, 4, 8, 8, 16, 4, 1, 1, 2, 4, 8, 1, 2, 4, 8, 8, 16, 32, 8, 8, 8,
    16, 16, 8, 8, 8, 16, 16, 4, 4, 8, 16, 8, 16, 16, 4, 2, 4, 8, 16, 32, 1, 8, 16, 32, 0, 0, 1, 8,
    8,
];
/// Keeps the bytes of a message far within 64 bits.
const MAX_COUNT: f64 = 1e15;
// SimGrid's values for MPI's constants. Its tracer writes an unknown source as undefined.
const ANY_SOURCE: [i64; 2] = [-555, -333];
const ANY_TAG: i64 = -444;
const NO_RANK: i64 = -666;

/// What names a started request. `None` stands for any.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Key {
    pub source: Option<usize>,
    pub destination: usize,
    pub tag: Option<u32>,
}

impl Key {
    pub fn of_send(source: usize, destination: usize, tag: u32) -> Self {
        Self {
            source: Some(source),
            destination,
            tag: Some(tag),
        }
    }
}

#[derive(Debug)]
pub enum Action {
    Compute(f64),
    Sleep(f64),
    Send { to: usize, tag: u32, bytes: u64 },
    StartSend { to: usize, tag: u32, bytes: u64 },
    Receive(Key),
    StartReceive(Key),
    Wait(Key),
    Test(Key),
    WaitAll,
    Collective(Collective),
}

/// Turns one rank's lines into actions.
pub struct Parser {
    rank: usize,
    ranks: usize,
    /// The size of an element whose type is not given.
    default_type: u64,
}

struct Words<'a> {
    rest: std::slice::Iter<'a, &'a str>,
    parser: &'a Parser,
}

type Parsed<T> = Result<T, String>;

enum Peer {
    Rank(usize),
    Any,
    Nobody,
}

impl Words<'_> {
    fn next(&mut self, what: &str) -> Parsed<&str> {
        self.rest
            .next()
            .copied()
            .ok_or_else(|| format!("{what} is missing"))
    }

    fn amount(&mut self, what: &str) -> Parsed<f64> {
        let word = self.next(what)?;
        units::number(word).map_err(|cause| format!("{what} `{word}`: {cause}"))
    }

    fn count(&mut self) -> Parsed<u64> {
        match self.amount("a count")? {
            count @ ..=MAX_COUNT => Ok(count as u64),
            _ => Err(format!("a count is above the limit of {MAX_COUNT:e}")),
        }
    }

    /// One for each rank.
    fn counts(&mut self) -> Parsed<Vec<u64>> {
        (0..self.parser.ranks).map(|_| self.count()).collect()
    }

    fn integer(&mut self, what: &str) -> Parsed<i64> {
        let word = self.next(what)?;
        word.parse()
            .map_err(|_| format!("{what} `{word}` is not a whole number"))
    }

    fn peer(&mut self) -> Parsed<Peer> {
        match self.integer("the rank")? {
            NO_RANK => Ok(Peer::Nobody),
            number if ANY_SOURCE.contains(&number) => Ok(Peer::Any),
            number if (0..self.parser.ranks as i64).contains(&number) => {
                Ok(Peer::Rank(number as usize))
            }
            number => Err(format!("the trace has no rank {number}")),
        }
    }

    /// `None` for `MPI_PROC_NULL`.
    fn destination(&mut self) -> Parsed<Option<usize>> {
        match self.peer()? {
            Peer::Rank(rank) => Ok(Some(rank)),
            Peer::Nobody => Ok(None),
            Peer::Any => Err("a destination must be one rank".into()),
        }
    }

    fn tag(&mut self) -> Parsed<Option<u32>> {
        match self.integer("the tag")? {
            ANY_TAG => Ok(None),
            tag => u32::try_from(tag)
                .map(Some)
                .map_err(|_| format!("the tag {tag} is out of range")),
        }
    }

    fn root(&mut self) -> Parsed<usize> {
        if self.rest.len() == 0 {
            return Ok(0);
        }
        self.destination()?
            .ok_or_else(|| "a root must be one rank".into())
    }

    fn element_bytes(&mut self) -> Parsed<u64> {
        if self.rest.len() == 0 {
            return Ok(self.parser.default_type);
        }
        let number = self.integer("the datatype")?;
        let bytes = usize::try_from(number)
            .ok()
            .and_then(|it| TYPE_BYTES.get(it));
        bytes
            .map(|&it| it.into())
            .ok_or_else(|| format!("the datatype {number} is not a predefined one"))
    }

    /// The element of the first of two datatypes. The second is that of the receiver.
    fn sent_element_bytes(&mut self) -> Parsed<u64> {
        let bytes = self.element_bytes()?;
        self.element_bytes()?;
        Ok(bytes)
    }

    fn skip_rest(&mut self) {
        self.rest = [].iter();
    }
}

/// `None` if the source is `MPI_PROC_NULL`.
fn key(source: Peer, destination: usize, tag: Option<u32>) -> Option<Key> {
    let source = match source {
        Peer::Rank(rank) => Some(rank),
        Peer::Any => None,
        Peer::Nobody => return None,
    };
    Some(Key {
        source,
        destination,
        tag,
    })
}

fn scaled(counts: Vec<u64>, element_bytes: u64) -> Vec<u64> {
    counts
        .into_iter()
        .map(|count| count * element_bytes)
        .collect()
}

impl Parser {
    pub fn new(rank: usize, ranks: usize) -> Self {
        Self {
            rank,
            ranks,
            default_type: 1,
        }
    }

    /// The actions that this line stands for.
    pub fn parse(&mut self, name: &str, arguments: &[&str]) -> Parsed<Vec<Action>> {
        if name == "init" {
            // Any argument makes the default a double.
            self.default_type = if arguments.is_empty() { 1 } else { 8 };
            return Ok(Vec::new());
        }
        let mut words = Words {
            rest: arguments.iter(),
            parser: self,
        };
        let actions = match name {
            "finalize" | "location" | "comm_size" | "comm_dup" | "comm_split" => {
                return Ok(Vec::new());
            }
            "compute" => vec![Action::Compute(words.amount("the work")?)],
            "sleep" => vec![Action::Sleep(words.amount("the time")?)],
            // The tracer adds the number of requests.
            "waitall" => return Ok(vec![Action::WaitAll]),
            "sendRecv" => self.send_and_receive(&mut words)?,
            "send" | "isend" | "recv" | "irecv" | "wait" | "test" => {
                Vec::from_iter(self.point_to_point(name, &mut words)?)
            }
            _ => Self::collective(name, &mut words)?,
        };
        match words.rest.next() {
            Some(word) => Err(format!("`{word}` is one argument too many")),
            None => Ok(actions),
        }
    }

    /// `None` if the other end is `MPI_PROC_NULL`.
    fn point_to_point(&self, name: &str, words: &mut Words) -> Parsed<Option<Action>> {
        if let "send" | "isend" = name {
            let to = words.destination()?;
            let tag = words.tag()?.ok_or("a send needs a tag")?;
            let bytes = words.count()? * words.element_bytes()?;
            return Ok(to.map(|to| match name {
                "send" => Action::Send { to, tag, bytes },
                _ => Action::StartSend { to, tag, bytes },
            }));
        }
        let source = words.peer()?;
        if let "wait" | "test" = name {
            let destination = words.destination()?;
            let tag = words.tag()?;
            let key = destination.and_then(|destination| key(source, destination, tag));
            return Ok(key.map(if name == "wait" {
                Action::Wait
            } else {
                Action::Test
            }));
        }
        let key = key(source, self.rank, words.tag()?);
        // The sender decides the size.
        words.next("a count")?;
        words.element_bytes()?;
        Ok(key.map(if name == "recv" {
            Action::Receive
        } else {
            Action::StartReceive
        }))
    }

    fn send_and_receive(&self, words: &mut Words) -> Parsed<Vec<Action>> {
        let count = words.count()?;
        let to = words.destination()?;
        words.count()?;
        let receive = key(words.peer()?, self.rank, Some(0));
        let bytes = count * words.sent_element_bytes()?;
        if to == Some(self.rank) && receive.is_some_and(|it| it.source == to) {
            return Ok(Vec::new());
        }
        let mut actions = Vec::from_iter(to.map(|to| Action::StartSend { to, tag: 0, bytes }));
        actions.extend(receive.map(Action::Receive));
        let sent = to.map(|to| Key::of_send(self.rank, to, 0));
        actions.extend(sent.map(Action::Wait));
        Ok(actions)
    }

    fn collective(name: &str, words: &mut Words) -> Parsed<Vec<Action>> {
        // What a reduction computes after its messages.
        let mut flops = 0.0;
        let collective = match name {
            "barrier" => Collective::Barrier,
            "bcast" | "reduce" => {
                let count = words.count()?;
                if name == "reduce" {
                    flops = words.amount("the work")?;
                }
                let root = words.root()?;
                let bytes = count * words.element_bytes()?;
                match name {
                    "bcast" => Collective::Broadcast { root, bytes },
                    _ => Collective::Reduce { root, bytes },
                }
            }
            "allreduce" | "scan" | "exscan" => {
                let count = words.count()?;
                flops = words.amount("the work")?;
                let bytes = count * words.element_bytes()?;
                match name {
                    "allreduce" => Collective::AllReduce { bytes },
                    _ => Collective::Scan { bytes },
                }
            }
            "gather" | "scatter" | "allgather" | "alltoall" => {
                let count = words.count()?;
                words.count()?;
                let root = if name.starts_with("all") {
                    0
                } else {
                    words.root()?
                };
                let bytes = count * words.sent_element_bytes()?;
                match name {
                    "gather" => Collective::Gather { root, bytes },
                    "scatter" => Collective::Scatter { root, bytes },
                    "allgather" => Collective::AllGather { bytes },
                    _ => Collective::AllToAll { bytes },
                }
            }
            "reducescatter" => {
                let counts = words.counts()?;
                flops = words.amount("the work")?;
                let bytes = scaled(counts, words.element_bytes()?);
                Collective::ReduceScatter { bytes }
            }
            _ => Self::uneven_collective(name, words)?,
        };
        let mut actions = vec![Action::Collective(collective)];
        if flops > 0.0 {
            actions.push(Action::Compute(flops));
        }
        Ok(actions)
    }

    fn uneven_collective(name: &str, words: &mut Words) -> Parsed<Collective> {
        Ok(match name {
            "gatherv" => {
                let count = words.count()?;
                words.counts()?;
                let root = words.root()?;
                let bytes = count * words.sent_element_bytes()?;
                Collective::Gather { root, bytes }
            }
            "allgatherv" => {
                let count = words.count()?;
                words.counts()?;
                // Datatypes, displacements, both or neither follow. Only their number tells which.
                let is_untyped = words.rest.len() == words.parser.ranks && words.rest.len() > 2;
                let element = if is_untyped {
                    words.parser.default_type
                } else {
                    words.sent_element_bytes()?
                };
                words.skip_rest();
                Collective::AllGatherEach {
                    bytes: count * element,
                }
            }
            "scatterv" => {
                let counts = words.counts()?;
                words.count()?;
                let root = words.root()?;
                let bytes = scaled(counts, words.sent_element_bytes()?);
                Collective::ScatterEach { root, bytes }
            }
            "alltoallv" => {
                words.count()?;
                let counts = words.counts()?;
                words.count()?;
                words.counts()?;
                let bytes = scaled(counts, words.sent_element_bytes()?);
                Collective::AllToAllEach { bytes }
            }
            _ => return Err("unknown action".into()),
        })
    }
}
