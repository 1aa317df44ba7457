//! From a chunk to the columns of a group of rows.

use super::{
    Column, Extras, RowGroup,
    dictionary::{Indexed, Runs},
    plain::Plain,
    properties, schema,
};
use parquet::{
    column::writer::{ColumnCloseResult, ColumnWriterImpl, get_column_writer},
    data_type::{BoolType, ByteArray, ByteArrayType, DataType, Int64Type},
    errors::Result,
    file::writer::{SerializedPageWriter, TrackedWrite},
    schema::types::{ColumnDescPtr, SchemaDescriptor},
};
use std::collections::BTreeMap;
use tracefan_replay::{Access, AccessKind, Instruction, Privilege, Task};
use tracefan_stream::{
    chunk::{Chunk, Part},
    step::{as_number, claim_values},
};

const KINDS: [&str; 4] = ["fetch", "read", "write", "modify"];
const FETCH: usize = 0;
/// Among [`Rows::ips`].
const INTERRUPT_IP: usize = 0;
/// Rows are handed to the encoders while they are still in the host's cache.
const ROWS_AT_ONCE: usize = 2048;

type Sink = TrackedWrite<Vec<u8>>;

/// A column that the `parquet` crate encodes.
struct Encoded<'a, T: DataType> {
    writer: ColumnWriterImpl<'a, T>,
    pending: Vec<T::T>,
}

impl<'a, T: DataType> Encoded<'a, T> {
    fn new(descriptor: ColumnDescPtr, sink: &'a mut Sink) -> Self {
        let pages = Box::new(SerializedPageWriter::new(sink));
        let writer = get_column_writer(descriptor, properties(), pages);
        Self {
            writer: T::get_column_writer(writer).expect("the schema has this type"),
            pending: Vec::new(),
        }
    }

    fn flush(&mut self) -> Result<()> {
        self.writer.write_batch(&self.pending, None, None)?;
        self.pending.clear();
        Ok(())
    }

    fn close(mut self) -> Result<ColumnCloseResult> {
        self.flush()?;
        self.writer.close()
    }
}

/// The columns of `--values`.
struct Values<'a> {
    rest: &'a [u8],
    number: Encoded<'a, Int64Type>,
    read: Encoded<'a, ByteArrayType>,
    written: Encoded<'a, ByteArrayType>,
}

impl Values<'_> {
    /// `None` stands for a fetch, which has no values.
    fn push(&mut self, access: Option<&Access>) {
        let [read, written] = access.map_or([&[][..]; 2], |it| claim_values(&mut self.rest, it));
        self.number.pending.push(as_number([read, written]) as i64);
        self.read.pending.push(ByteArray::from(read));
        self.written.pending.push(ByteArray::from(written));
    }
}

/// What the rows of one instruction or interrupt share.
#[derive(Clone, Copy)]
struct Origin {
    /// An index into [`Rows::ips`].
    ip: usize,
    is_kernel: bool,
}

struct Rows<'a> {
    count: usize,
    /// That of the next instruction.
    number: u64,
    instruction: Encoded<'a, Int64Type>,
    interval: Runs<i64>,
    pid: Runs<i64>,
    tid: Runs<i64>,
    process: Runs<&'a str>,
    kernel: Encoded<'a, BoolType>,
    /// The 0 of an interrupt, and then the address of each instruction of each of the chunk's codes.
    ips: Vec<u64>,
    ip: Indexed,
    kind: Indexed,
    address: Plain,
    physical: Plain,
    size: Indexed,
    values: Option<Values<'a>>,
    cpu: Option<Runs<i64>>,
}

impl<'a> Rows<'a> {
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

    #[inline(always)]
    fn push(&mut self, origin: Origin, kind: usize, [address, physical]: [u64; 2], size: u16) {
        self.count += 1;
        self.instruction.pending.push(self.number as i64);
        self.kernel.pending.push(origin.is_kernel);
        self.ip.push(origin.ip);
        self.kind.push(kind);
        self.address.push(address);
        self.physical.push(physical);
        self.size.push(size.into());
    }

    #[inline(always)]
    fn push_accesses(&mut self, origin: Origin, accesses: &[Access]) {
        for access in accesses {
            let kind = match access.kind {
                AccessKind::Read => 1,
                AccessKind::Write => 2,
                AccessKind::Modify => 3,
            };
            self.push(origin, kind, [access.address, access.physical], access.size);
            if let Some(values) = &mut self.values {
                values.push(Some(access));
            }
        }
    }

    /// Only the part that `completes` a repeated instruction has the fetch.
    #[inline(always)]
    fn push_instruction(
        &mut self,
        instruction: Instruction,
        ip: usize,
        completes: bool,
        accesses: &[Access],
    ) {
        let origin = Origin {
            ip,
            is_kernel: instruction.privilege == Privilege::Kernel,
        };
        if completes {
            let addresses = [instruction.address, instruction.physical];
            self.push(origin, FETCH, addresses, instruction.bytes.len() as u16);
            if let Some(values) = &mut self.values {
                values.push(None);
            }
        }
        self.push_accesses(origin, accesses);
        self.number += u64::from(completes);
    }

    fn flush(&mut self) -> Result<()> {
        self.instruction.flush()?;
        self.address.flush_full_page()?;
        self.physical.flush_full_page()?;
        if let Some(values) = &mut self.values {
            values.number.flush()?;
            values.read.flush()?;
            values.written.flush()?;
        }
        self.kernel.flush()
    }

    /// Gives the columns that have their bytes, and those whose bytes are in their sinks.
    fn close(
        self,
        descriptor: impl Fn(&str) -> ColumnDescPtr,
    ) -> Result<(Vec<Column>, Vec<ColumnCloseResult>)> {
        let count = self.count;
        let mut columns = vec![
            self.interval.close(descriptor("interval"), count)?,
            self.pid.close(descriptor("pid"), count)?,
            self.tid.close(descriptor("tid"), count)?,
            self.process.close(descriptor("process"), count)?,
            self.kind.close(descriptor("kind"), |kind| KINDS[kind])?,
            self.size.close(descriptor("size"), |size| size as i64)?,
            self.ip.close(descriptor("ip"), |ip| self.ips[ip])?,
            self.address.close(descriptor("address"))?,
            self.physical.close(descriptor("physical"))?,
        ];
        if let Some(cpu) = self.cpu {
            columns.push(cpu.close(descriptor("cpu"), count)?);
        }
        let mut closed = vec![self.instruction.close()?, self.kernel.close()?];
        if let Some(values) = self.values {
            closed.extend([
                values.number.close()?,
                values.read.close()?,
                values.written.close()?,
            ]);
        }
        Ok((columns, closed))
    }

    fn push_chunk(&mut self, chunk: &'a Chunk) -> Result<()> {
        self.set_task(chunk.task_before.as_ref());
        self.set_cpu(chunk.cpu_before.unwrap_or(0));
        let mut first_ips = Vec::new();
        for code in &chunk.codes {
            first_ips.push(self.ips.len());
            self.ips
                .extend(code.block().instructions().map(|it| it.address));
        }
        for part in chunk.parts() {
            match part {
                Part::Run(run) => {
                    let block = chunk.codes[run.code].block();
                    let first_ip = first_ips[run.code];
                    for (index, accesses) in run.each_instruction() {
                        self.push_instruction(
                            block.instruction(index),
                            first_ip + index,
                            true,
                            accesses,
                        );
                    }
                }
                Part::Repeat {
                    code,
                    is_finished,
                    accesses,
                } => {
                    let instruction = chunk.codes[code].block().instruction(0);
                    self.push_instruction(instruction, first_ips[code], is_finished, accesses);
                }
                Part::Interrupt { accesses, .. } => self.push_accesses(
                    Origin {
                        ip: INTERRUPT_IP,
                        is_kernel: true,
                    },
                    accesses,
                ),
                Part::Task(task) => self.set_task(Some(task)),
                Part::Cpu(number) => self.set_cpu(number),
                Part::Interval(interval) => self.interval.set(self.count, interval.0.into()),
            }
            if self.instruction.pending.len() >= ROWS_AT_ONCE {
                self.flush()?;
            }
        }
        Ok(())
    }
}

pub fn encode(chunk: &Chunk, extras: Extras) -> Result<RowGroup> {
    let schema = SchemaDescriptor::new(schema(extras)?);
    let position = |name: &str| {
        let position = schema.columns().iter().position(|it| it.name() == name);
        position.expect("the schema has this column")
    };
    let descriptor = |name: &str| schema.column(position(name));
    let mut sinks: Vec<Sink> = schema
        .columns()
        .iter()
        .map(|_| Sink::new(Vec::new()))
        .collect();
    let mut free: BTreeMap<usize, &mut Sink> = sinks.iter_mut().enumerate().collect();
    // Each use has a type of its own, so this cannot be a closure.
    macro_rules! encoded {
        ($name:literal) => {
            Encoded::new(
                descriptor($name),
                free.remove(&position($name))
                    .expect("each column is opened once"),
            )
        };
    }
    let mut rows = Rows {
        count: 0,
        number: chunk.number,
        instruction: encoded!("instruction"),
        interval: Runs::default(),
        pid: Runs::default(),
        tid: Runs::default(),
        process: Runs::default(),
        kernel: encoded!("kernel"),
        ips: vec![0],
        ip: Indexed::default(),
        kind: Indexed::default(),
        address: Plain::default(),
        physical: Plain::default(),
        size: Indexed::default(),
        cpu: extras.cpu.then(Runs::default),
        values: extras.values.then(|| Values {
            rest: &chunk.values,
            number: encoded!("value"),
            read: encoded!("read"),
            written: encoded!("written"),
        }),
    };
    rows.push_chunk(chunk)?;

    let count = rows.count;
    let (mut columns, closed) = rows.close(descriptor)?;
    let position_of = |closed: &ColumnCloseResult| position(closed.metadata.column_descr().name());
    for closed in closed {
        let sink = std::mem::replace(&mut sinks[position_of(&closed)], Sink::new(Vec::new()));
        let bytes = sink.into_inner()?.into();
        columns.push(Column { bytes, closed });
    }
    columns.sort_by_key(|column| position_of(&column.closed));
    Ok(RowGroup {
        rows: count,
        columns,
    })
}
