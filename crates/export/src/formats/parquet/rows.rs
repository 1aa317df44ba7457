//! From a chunk to the columns of a group of rows.

use super::{
    BATCH_ROWS, Column, Extras, RowGroup,
    encoded::Encoded,
    indexed::{Indexed, Kept, Steady},
    schema,
};
use bytes::Bytes;
use parquet::{
    data_type::{BoolType, ByteArray, ByteArrayType, Int64Type},
    errors::Result,
    schema::types::{ColumnDescPtr, SchemaDescriptor},
};
use tracefan_replay::{Access, AccessKind, Privilege, Task, blocks::Block};
use tracefan_stream::{
    chunk::{Chunk, Part},
    step::{as_number, claim_values},
};

const KINDS: [&str; 4] = ["fetch", "read", "write", "modify"];
const FETCH: usize = 0;
/// Nearly all sizes are below this.
const KEPT_SIZES: usize = 65;
/// Rows are handed to the encoders while they are still in the host's cache.
const ROWS_AT_ONCE: usize = 2 * BATCH_ROWS;

type Descriptors<'a> = &'a dyn Fn(&str) -> ColumnDescPtr;

/// The columns of `--values`.
struct Values<'a> {
    rest: &'a [u8],
    number: Indexed<u64>,
    read: Encoded<ByteArrayType>,
    written: Encoded<ByteArrayType>,
}

impl Values<'_> {
    /// `None` stands for a fetch, which has no values.
    #[inline(never)]
    fn push(&mut self, access: Option<&Access>) {
        let [read, written] = access.map_or([&[][..]; 2], |it| claim_values(&mut self.rest, it));
        self.number.push(as_number([read, written]));
        self.read.push(byte_array(read));
        self.written.push(byte_array(written));
    }
}

/// An empty vector points to no memory, and `memcmp` takes some hosts a hundred times as long with such a pointer.
fn byte_array(bytes: &[u8]) -> ByteArray {
    static SOMEWHERE: [u8; 1] = [0];
    if bytes.is_empty() {
        return Bytes::from_static(&SOMEWHERE[..0]).into();
    }
    bytes.into()
}

/// The indices of one instruction of the chunk's codes.
#[derive(Clone, Copy)]
struct Fetch {
    ip: Kept,
    address: Kept,
    physical: Kept,
    size: Kept,
}

impl Fetch {
    const NEW: Self = Self {
        ip: Kept::NONE,
        address: Kept::NONE,
        physical: Kept::NONE,
        size: Kept::NONE,
    };
}

struct Rows<'a> {
    count: usize,
    /// That of the next instruction.
    number: u64,
    kinds: [Kept; KINDS.len()],
    sizes: [Kept; KEPT_SIZES],
    instruction: Encoded<Int64Type>,
    interval: Steady<i64>,
    pid: Steady<i64>,
    tid: Steady<i64>,
    process: Steady<&'a str>,
    kernel: Encoded<BoolType>,
    ip: Indexed<u64>,
    kind: Indexed<&'static str>,
    address: Indexed<u64>,
    physical: Indexed<u64>,
    size: Indexed<i64>,
    values: Option<Values<'a>>,
    cpu: Option<Steady<i64>>,
}

impl<'a> Rows<'a> {
    fn new(chunk: &'a Chunk, extras: Extras, descriptor: Descriptors) -> Self {
        Self {
            count: 0,
            number: chunk.number,
            kinds: [Kept::NONE; KINDS.len()],
            sizes: [Kept::NONE; KEPT_SIZES],
            instruction: Encoded::new(descriptor("instruction")),
            interval: Steady::default(),
            pid: Steady::default(),
            tid: Steady::default(),
            process: Steady::default(),
            kernel: Encoded::new(descriptor("kernel")),
            ip: Indexed::default(),
            kind: Indexed::default(),
            address: Indexed::default(),
            physical: Indexed::default(),
            size: Indexed::default(),
            cpu: extras.cpu.then(Steady::default),
            values: extras.values.then(|| Values {
                rest: &chunk.values,
                number: Indexed::default(),
                read: Encoded::new(descriptor("read")),
                written: Encoded::new(descriptor("written")),
            }),
        }
    }

    fn set_task(&mut self, task: Option<&'a Task>) {
        self.pid
            .set(self.count, task.map_or(0, |task| task.pid.into()));
        self.tid
            .set(self.count, task.map_or(0, |task| task.tid.into()));
        self.process
            .set(self.count, task.map_or("", |task| &task.name));
    }

    fn set_cpu(&mut self, number: u8) {
        if let Some(cpu) = &mut self.cpu {
            cpu.set(self.count, number.into());
        }
    }

    /// Adds all of a row but its `ip`, its addresses and its size.
    #[inline(always)]
    fn start_row(&mut self, is_kernel: bool, kind: usize, access: Option<&Access>) {
        self.count += 1;
        self.instruction.push(self.number as i64);
        self.kernel.push(is_kernel);
        self.kind.push_kept(&mut self.kinds[kind], || KINDS[kind]);
        if let Some(values) = &mut self.values {
            values.push(access);
        }
    }

    /// Adds all but the `ip`.
    #[inline(always)]
    fn push_access(&mut self, is_kernel: bool, access: &Access) {
        let kind = match access.kind {
            AccessKind::Read => 1,
            AccessKind::Write => 2,
            AccessKind::Modify => 3,
        };
        self.start_row(is_kernel, kind, Some(access));
        self.address.push(access.address);
        self.physical.push(access.physical);
        match self.sizes.get_mut(usize::from(access.size)) {
            Some(kept) => self.size.push_kept(kept, || access.size.into()),
            None => self.size.push_many(access.size.into(), 1),
        }
    }

    /// Only the part that `completes` a repeated instruction has the fetch.
    #[inline(always)]
    fn push_instruction(
        &mut self,
        (block, index): (Block, usize),
        fetch: &mut Fetch,
        completes: bool,
        accesses: &[Access],
    ) {
        let instruction = || block.instruction(index);
        let is_kernel = block.privilege() == Privilege::Kernel;
        if completes {
            self.start_row(is_kernel, FETCH, None);
            self.ip.push_kept(&mut fetch.ip, || instruction().address);
            self.address
                .push_kept(&mut fetch.address, || instruction().address);
            self.physical
                .push_kept(&mut fetch.physical, || instruction().physical);
            self.size
                .push_kept(&mut fetch.size, || instruction().bytes.len() as i64);
        }
        for access in accesses {
            self.ip.push_kept(&mut fetch.ip, || instruction().address);
            self.push_access(is_kernel, access);
        }
        self.number += u64::from(completes);
    }

    fn push_interrupt(&mut self, accesses: &[Access]) {
        self.ip.push_many(0, accesses.len());
        for access in accesses {
            self.push_access(true, access);
        }
    }

    #[inline(never)]
    fn write_what_is_full(&mut self) -> Result<()> {
        self.instruction.write_full_batches()?;
        self.kernel.write_full_batches()?;
        let steady = [&mut self.interval, &mut self.pid, &mut self.tid];
        for column in steady.into_iter().chain(&mut self.cpu) {
            column.write_full_pages(self.count)?;
        }
        self.process.write_full_pages(self.count)?;
        for column in [&mut self.ip, &mut self.address, &mut self.physical] {
            column.write_full_pages()?;
        }
        self.kind.write_full_pages()?;
        self.size.write_full_pages()?;
        if let Some(values) = &mut self.values {
            values.number.write_full_pages()?;
            values.read.write_full_batches()?;
            values.written.write_full_batches()?;
        }
        Ok(())
    }

    fn push_chunk(&mut self, chunk: &'a Chunk) -> Result<()> {
        self.set_task(chunk.task_before.as_ref());
        self.set_cpu(chunk.cpu_before.unwrap_or(0));
        let mut fetches = Vec::new();
        let mut first_fetches = Vec::new();
        for code in &chunk.codes {
            first_fetches.push(fetches.len());
            fetches.extend(code.block().instructions().map(|_| Fetch::NEW));
        }
        let mut handed_over = 0;
        for part in chunk.parts() {
            match part {
                Part::Run(run) => {
                    let block = chunk.codes[run.code].block();
                    let fetches = &mut fetches[first_fetches[run.code]..];
                    for (index, accesses) in run.each_instruction() {
                        self.push_instruction((block, index), &mut fetches[index], true, accesses);
                    }
                }
                Part::Repeat {
                    code,
                    is_finished,
                    accesses,
                } => {
                    let first = (chunk.codes[code].block(), 0);
                    let fetch = &mut fetches[first_fetches[code]];
                    self.push_instruction(first, fetch, is_finished, accesses);
                }
                Part::Interrupt { accesses, .. } => self.push_interrupt(accesses),
                Part::Task(task) => self.set_task(Some(task)),
                Part::Cpu(number) => self.set_cpu(number),
                Part::Interval(interval) => self.interval.set(self.count, interval.0.into()),
                Part::Number(number) => self.number = number,
            }
            if self.count - handed_over >= ROWS_AT_ONCE {
                self.write_what_is_full()?;
                handed_over = self.count;
            }
        }
        Ok(())
    }

    /// In the order of the schema.
    fn close(self, descriptor: Descriptors) -> Result<Vec<Column>> {
        let count = self.count;
        let mut columns = vec![
            self.instruction.close()?,
            self.interval.close(descriptor("interval"), count)?,
            self.pid.close(descriptor("pid"), count)?,
            self.tid.close(descriptor("tid"), count)?,
            self.process.close(descriptor("process"), count)?,
            self.kernel.close()?,
            self.ip.close(descriptor("ip"))?,
            self.kind.close(descriptor("kind"))?,
            self.address.close(descriptor("address"))?,
            self.physical.close(descriptor("physical"))?,
            self.size.close(descriptor("size"))?,
        ];
        if let Some(values) = self.values {
            columns.push(values.number.close(descriptor("value"))?);
            columns.push(values.read.close()?);
            columns.push(values.written.close()?);
        }
        if let Some(cpu) = self.cpu {
            columns.push(cpu.close(descriptor("cpu"), count)?);
        }
        Ok(columns)
    }
}

pub fn encode(chunk: &Chunk, extras: Extras) -> Result<RowGroup> {
    let schema = SchemaDescriptor::new(schema(extras)?);
    let descriptor = |name: &str| {
        let column = schema.columns().iter().find(|it| it.name() == name);
        column.expect("the schema has this column").clone()
    };
    let mut rows = Rows::new(chunk, extras, &descriptor);
    rows.push_chunk(chunk)?;
    Ok(RowGroup {
        rows: rows.count,
        columns: rows.close(&descriptor)?,
    })
}
