//! From a chunk to the columns of a group of rows.

use super::{
    Column, Extras, RowGroup,
    dictionary::{
        Indexed, Steady,
        Value::{Number, Text},
    },
    encoded::Encoded,
    schema,
};
use bytes::Bytes;
use parquet::{
    data_type::{BoolType, ByteArray, ByteArrayType, Int64Type},
    errors::Result,
    schema::types::{ColumnDescPtr, SchemaDescriptor},
};
use tracefan_replay::{Access, AccessKind, Instruction, Privilege, Task};
use tracefan_stream::{
    chunk::{Chunk, Part},
    step::{as_number, claim_values},
};

const KINDS: [&str; 4] = ["fetch", "read", "write", "modify"];
const FETCH: u16 = 0;
/// Rows are handed to the encoders while they are still in the host's cache.
const ROWS_AT_ONCE: usize = 2048;

type Descriptors<'a> = &'a dyn Fn(&str) -> ColumnDescPtr;

/// The columns of `--values`.
struct Values<'a> {
    rest: &'a [u8],
    number: Encoded<Int64Type>,
    read: Encoded<ByteArrayType>,
    written: Encoded<ByteArrayType>,
}

impl Values<'_> {
    /// `None` stands for a fetch, which has no values.
    #[inline(never)]
    fn push(&mut self, access: Option<&Access>) {
        let [read, written] = access.map_or([&[][..]; 2], |it| claim_values(&mut self.rest, it));
        self.number.push(as_number([read, written]) as i64);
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

struct Rows<'a> {
    count: usize,
    /// That of the next instruction.
    number: u64,
    instruction: Encoded<Int64Type>,
    interval: Steady<'a>,
    pid: Steady<'a>,
    tid: Steady<'a>,
    process: Steady<'a>,
    kernel: Encoded<BoolType>,
    ip: Encoded<Int64Type>,
    kind: Indexed,
    address: Encoded<Int64Type>,
    physical: Encoded<Int64Type>,
    size: Indexed,
    values: Option<Values<'a>>,
    cpu: Steady<'a>,
}

impl<'a> Rows<'a> {
    fn new(chunk: &'a Chunk, extras: Extras, descriptor: Descriptors) -> Self {
        Self {
            count: 0,
            number: chunk.number,
            instruction: Encoded::new(descriptor("instruction")),
            interval: Steady::default(),
            pid: Steady::default(),
            tid: Steady::default(),
            process: Steady::default(),
            kernel: Encoded::new(descriptor("kernel")),
            ip: Encoded::new(descriptor("ip")),
            kind: Indexed::default(),
            address: Encoded::new(descriptor("address")),
            physical: Encoded::new(descriptor("physical")),
            size: Indexed::default(),
            cpu: Steady::default(),
            values: extras.values.then(|| Values {
                rest: &chunk.values,
                number: Encoded::new(descriptor("value")),
                read: Encoded::new(descriptor("read")),
                written: Encoded::new(descriptor("written")),
            }),
        }
    }

    fn set_task(&mut self, task: Option<&'a Task>) {
        let (pid, tid, name) = task.map_or((0, 0, ""), |it| (it.pid, it.tid, &it.name));
        self.pid.set(self.count, Number(pid.into()));
        self.tid.set(self.count, Number(tid.into()));
        self.process.set(self.count, Text(name));
    }

    #[inline(always)]
    fn push_row(
        &mut self,
        is_kernel: bool,
        [ip, address, physical]: [u64; 3],
        kind: u16,
        size: u16,
    ) {
        self.count += 1;
        self.instruction.push(self.number as i64);
        self.kernel.push(is_kernel);
        self.ip.push(ip as i64);
        self.kind.0.push(kind);
        self.address.push(address as i64);
        self.physical.push(physical as i64);
        self.size.0.push(size);
    }

    #[inline(always)]
    fn push_accesses(&mut self, is_kernel: bool, ip: u64, accesses: &[Access]) {
        for access in accesses {
            let kind = match access.kind {
                AccessKind::Read => 1,
                AccessKind::Write => 2,
                AccessKind::Modify => 3,
            };
            self.push_row(
                is_kernel,
                [ip, access.address, access.physical],
                kind,
                access.size,
            );
            if let Some(values) = &mut self.values {
                values.push(Some(access));
            }
        }
    }

    /// Only the part that `completes` a repeated instruction has the fetch.
    #[inline(always)]
    fn push_instruction(&mut self, it: Instruction, completes: bool, accesses: &[Access]) {
        let is_kernel = it.privilege == Privilege::Kernel;
        if completes {
            self.push_row(
                is_kernel,
                [it.address, it.address, it.physical],
                FETCH,
                it.bytes.len() as u16,
            );
            if let Some(values) = &mut self.values {
                values.push(None);
            }
        }
        self.push_accesses(is_kernel, it.address, accesses);
        self.number += u64::from(completes);
    }

    #[inline(never)]
    fn write_pending(&mut self) -> Result<()> {
        for column in [
            &mut self.instruction,
            &mut self.ip,
            &mut self.address,
            &mut self.physical,
        ] {
            column.write_pending()?;
        }
        if let Some(values) = &mut self.values {
            values.number.write_pending()?;
            values.read.write_pending()?;
            values.written.write_pending()?;
        }
        self.kernel.write_pending()
    }

    fn push_chunk(&mut self, chunk: &'a Chunk) -> Result<()> {
        self.set_task(chunk.task_before.as_ref());
        self.cpu
            .set(0, Number(chunk.cpu_before.unwrap_or(0).into()));
        let mut handed_over = 0;
        for part in chunk.parts() {
            match part {
                Part::Run(run) => {
                    let block = chunk.codes[run.code].block();
                    for (index, accesses) in run.each_instruction() {
                        self.push_instruction(block.instruction(index), true, accesses);
                    }
                }
                Part::Repeat {
                    code,
                    is_finished,
                    accesses,
                } => {
                    self.push_instruction(
                        chunk.codes[code].block().instruction(0),
                        is_finished,
                        accesses,
                    );
                }
                Part::Interrupt { accesses, .. } => self.push_accesses(true, 0, accesses),
                Part::Task(task) => self.set_task(Some(task)),
                Part::Cpu(number) => self.cpu.set(self.count, Number(number.into())),
                Part::Interval(interval) => {
                    self.interval.set(self.count, Number(interval.0.into()))
                }
                Part::Number(number) => self.number = number,
            }
            if self.count - handed_over >= ROWS_AT_ONCE {
                self.write_pending()?;
                handed_over = self.count;
            }
        }
        Ok(())
    }

    /// In the order of the schema.
    fn close(self, extras: Extras, descriptor: Descriptors) -> Result<Vec<Column>> {
        let count = self.count;
        let mut columns = vec![
            self.instruction.close()?,
            self.interval.close(descriptor("interval"), count)?,
            self.pid.close(descriptor("pid"), count)?,
            self.tid.close(descriptor("tid"), count)?,
            self.process.close(descriptor("process"), count)?,
            self.kernel.close()?,
            self.ip.close()?,
            self.kind
                .close(descriptor("kind"), |kind| Text(KINDS[usize::from(kind)]))?,
            self.address.close()?,
            self.physical.close()?,
            self.size
                .close(descriptor("size"), |size| Number(size.into()))?,
        ];
        if let Some(values) = self.values {
            columns.extend([
                values.number.close()?,
                values.read.close()?,
                values.written.close()?,
            ]);
        }
        if extras.cpu {
            columns.push(self.cpu.close(descriptor("cpu"), count)?);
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
        columns: rows.close(extras, &descriptor)?,
    })
}
