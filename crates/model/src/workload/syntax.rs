//! The objects of a workload file, and the checks that need nothing but the object itself.

use crate::engine::Computation;
use crate::input::number::{Count, NonNegative, Positive, Whole};
use crate::vm::VmSpec;
use serde::Deserialize;
use std::borrow::Cow;

#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Kind {
    Exec,
    Comm,
    Sleep,
    Migrate,
    Suspend,
    Resume,
    Shutdown,
    SetBound,
    Read,
    Write,
}

impl Kind {
    /// In the order of their numbers.
    pub const ALL: [Self; 10] = {
        use Kind::*;
        [
            Exec, Comm, Sleep, Migrate, Suspend, Resume, Shutdown, SetBound, Read, Write,
        ]
    };

    pub fn uses_disk(self) -> bool {
        matches!(self, Self::Read | Self::Write)
    }
}

/// A string that is copied only if it holds an escape.
#[derive(Deserialize)]
#[serde(transparent)]
pub struct Name<'a>(#[serde(borrow)] pub Cow<'a, str>);

#[derive(Deserialize)]
#[serde(deny_unknown_fields, bound(deserialize = "'de: 'a"))]
pub struct ActivityEntry<'a> {
    pub id: Name<'a>,
    pub kind: Kind,
    #[serde(default)]
    pub start: NonNegative,
    #[serde(default)]
    pub after: Vec<Name<'a>>,
    host: Option<Name<'a>>,
    src: Option<Name<'a>>,
    dst: Option<Name<'a>>,
    vm: Option<Name<'a>>,
    disk: Option<Name<'a>>,
    flops: Option<NonNegative>,
    bytes: Option<Whole>,
    seconds: Option<NonNegative>,
    bound: Option<Positive>,
    rate: Option<Positive>,
    priority: Option<Positive>,
    threads: Option<Count>,
}

/// What an activity's kind needs of its fields.
pub struct Operands<'a> {
    pub places: [Option<Name<'a>>; 2],
    pub disk: Option<Name<'a>>,
    pub amount: f64,
    pub tuning: Option<Computation>,
}

fn need<T>(field: &mut Option<T>, name: &str) -> Result<T, String> {
    field
        .take()
        .ok_or_else(|| format!("the field `{name}` is missing"))
}

impl<'a> ActivityEntry<'a> {
    /// Takes the fields of the activity's kind, and checks that no other is left.
    pub fn take_operands(&mut self) -> Result<Operands<'a>, String> {
        let (first, second, amount) = match self.kind {
            Kind::Exec => (
                Some(need(&mut self.host, "host")?),
                None,
                need(&mut self.flops, "flops")?.0,
            ),
            Kind::Comm => {
                let source = need(&mut self.src, "src")?;
                let destination = need(&mut self.dst, "dst")?;
                (
                    Some(source),
                    Some(destination),
                    need(&mut self.bytes, "bytes")?.0,
                )
            }
            Kind::Read | Kind::Write => (
                Some(need(&mut self.host, "host")?),
                None,
                need(&mut self.bytes, "bytes")?.0,
            ),
            Kind::Sleep => (None, None, need(&mut self.seconds, "seconds")?.0),
            Kind::Migrate => (
                Some(need(&mut self.vm, "vm")?),
                Some(need(&mut self.dst, "dst")?),
                0.0,
            ),
            Kind::SetBound => (
                Some(need(&mut self.vm, "vm")?),
                None,
                need(&mut self.bound, "bound")?.0,
            ),
            Kind::Suspend | Kind::Resume | Kind::Shutdown => {
                (Some(need(&mut self.vm, "vm")?), None, 0.0)
            }
        };
        let tuning = self.take_tuning(amount)?;
        let disk = self.disk.take_if(|_| self.kind.uses_disk());
        let leftovers = [
            ("disk", self.disk.is_some()),
            ("host", self.host.is_some()),
            ("src", self.src.is_some()),
            ("dst", self.dst.is_some()),
            ("vm", self.vm.is_some()),
            ("flops", self.flops.is_some()),
            ("bytes", self.bytes.is_some()),
            ("seconds", self.seconds.is_some()),
            ("bound", self.bound.is_some()),
            ("rate", self.rate.is_some()),
            ("priority", self.priority.is_some()),
            ("threads", self.threads.is_some()),
        ];
        match leftovers.iter().find(|it| it.1) {
            Some((name, _)) => Err(format!("the field `{name}` does not belong to this kind")),
            None => Ok(Operands {
                places: [first, second],
                disk,
                amount,
                tuning,
            }),
        }
    }

    fn take_tuning(&mut self, flops: f64) -> Result<Option<Computation>, String> {
        let (threads, priority, bound) = match self.kind {
            Kind::Exec => (
                self.threads.take().unwrap_or_default().0,
                self.priority.take(),
                self.bound.take(),
            ),
            Kind::Comm => (1, None, self.rate.take()),
            _ => return Ok(None),
        };
        match (threads, priority.or(bound)) {
            (1, None) => Ok(None),
            (2.., Some(_)) => Err("more than one thread excludes `bound` and `priority`".into()),
            _ => {
                let priority = priority.map_or(1.0, |it| it.0);
                Ok(Some(Computation {
                    flops,
                    threads,
                    priority,
                    bound: bound.map_or(f64::INFINITY, |it| it.0),
                }))
            }
        }
    }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct VmEntry {
    pub name: String,
    pub host: String,
    #[serde(default)]
    cores: Count,
    bound: Option<Positive>,
    #[serde(default)]
    ram_bytes: NonNegative,
    working_set_bytes: Option<NonNegative>,
    migration_speed: Option<Positive>,
    #[serde(default)]
    dirty_intensity: NonNegative,
}

impl VmEntry {
    pub fn spec(&self) -> VmSpec {
        VmSpec {
            cores: self.cores.0,
            bound: self.bound.map_or(f64::INFINITY, |it| it.0),
            ram_bytes: self.ram_bytes.0,
            working_set_bytes: self.working_set_bytes.map_or(self.ram_bytes.0, |it| it.0),
            migration_speed: self.migration_speed.map_or(f64::INFINITY, |it| it.0),
            dirty_bytes_per_second: self
                .migration_speed
                .map_or(0.0, |it| it.0 * self.dirty_intensity.0),
            ..VmSpec::default()
        }
    }
}
