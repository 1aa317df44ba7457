//! Reads a workload file in one pass, and resolves its names.

use super::syntax::{ActivityEntry, Kind, VmEntry};
use super::table::Workload;
use crate::engine::{Place, vm::VmId};
use crate::error::{Error, Result};
use crate::input::json::{self, JsonFile};
use crate::{
    names::Names,
    platform::{DiskId, Platform},
};
use std::path::Path;

const MAX_WORKLOAD_BYTES: u64 = 1 << 30;

struct Reader<'a> {
    platform: &'a Platform,
    path: &'a Path,
    workload: Workload,
    /// The hosts and VMs that activities name, and the line of each one's first mention.
    place_names: Names,
    place_lines: Vec<usize>,
    vm_names: Names,
    /// Ids in `after` that had not been defined yet, and for each mention the activity that waits.
    later_ids: Names,
    later_edges: Vec<(u32, u32)>,
}

pub fn read(platform: &Platform, path: &Path) -> Result<Workload> {
    let (workload, place_names, place_lines, vm_names, later_ids, later_edges) = Default::default();
    let mut reader = Reader {
        platform,
        path,
        workload,
        place_names,
        place_lines,
        vm_names,
        later_ids,
        later_edges,
    };
    let mut file = JsonFile::open(path, MAX_WORKLOAD_BYTES)?;
    let mut seen = Names::default();
    file.members(|file, key| match key {
        _ if seen.insert(key).is_err() => Err(file.error(format!("duplicate field `{key}`"))),
        "description" => file.value::<serde_json::Value>().map(drop),
        "vms" => file.elements(|file| reader.vm(file)),
        "activities" => file.elements(|file| reader.activity(file)),
        _ => Err(file.error(format!(
            "unknown field `{key}`, expected `description`, `vms` or `activities`"
        ))),
    })?;
    seen.find("activities")
        .ok_or_else(|| file.error("missing field `activities`"))?;
    file.end()?;
    reader.resolve()
}

/// Without a name, the host's first disk.
fn find_disk(platform: &Platform, host: &str, name: Option<&str>) -> Result<DiskId, String> {
    let id = platform.host(host);
    let id = id.ok_or_else(|| format!("`{host}` is not a physical host, so it has no disk"))?;
    let found = platform
        .disks(id)
        .find(|disk| name.is_none_or(|name| name == disk.0));
    found.map(|disk| disk.1).ok_or_else(|| match name {
        Some(name) => format!("`{host}` has no disk `{name}`"),
        None => format!("`{host}` has no disk"),
    })
}

impl Reader<'_> {
    fn vm(&mut self, file: &mut JsonFile) -> Result<()> {
        let line = file.expect_object()?;
        let entry: VmEntry = file.value()?;
        let wrong =
            |cause: &str| Error::at_line(self.path, line, format!("VM `{}`: {cause}", entry.name));
        if self.platform.host(&entry.name).is_some() || self.vm_names.insert(&entry.name).is_err() {
            return Err(wrong("a host or another VM has this name"));
        }
        let host = self.platform.host(&entry.host);
        let host =
            host.ok_or_else(|| wrong(&format!("the platform has no host `{}`", entry.host)))?;
        self.workload.vms.push((host, entry.spec()));
        Ok(())
    }

    fn activity(&mut self, file: &mut JsonFile) -> Result<()> {
        let line = file.expect_object()?;
        let mut add = |entry: &mut ActivityEntry| {
            self.add(entry, line)
                .map_err(|cause| format!("activity `{}`: {cause}", entry.id.0))
        };
        file.value_with(|text| {
            json::parse_prefix(text).map(|(mut entry, length)| (add(&mut entry), length))
        })?
        .map_err(|cause| Error::at_line(self.path, line, cause))
    }

    fn add(&mut self, entry: &mut ActivityEntry, line: usize) -> Result<(), String> {
        let workload = &mut self.workload;
        let operands = entry.take_operands()?;
        let taken = |other| {
            format!(
                "duplicate id, first used on line {}",
                workload.lines.get(other)
            )
        };
        let number = workload.ids.insert(&entry.id.0).map_err(taken)?;
        for earlier in &entry.after {
            match workload.ids.find(&earlier.0) {
                Some(earlier) => workload.edges.push(earlier, number),
                None => self
                    .later_edges
                    .push((self.later_ids.intern(&earlier.0), number)),
            }
        }
        for (column, name) in workload.operands.iter_mut().zip(&operands.places) {
            column.push(
                name.as_ref()
                    .map_or(0, |name| self.place_names.intern(&name.0)),
            );
        }
        self.place_lines.resize(self.place_names.len(), line);
        if let (true, Some(host)) = (entry.kind.uses_disk(), &operands.places[0]) {
            let name = operands.disk.as_ref().map(|name| &*name.0);
            workload
                .disks
                .insert(number, find_disk(self.platform, &host.0, name)?);
        }
        if let Some(tuning) = operands.tuning {
            workload.tuning.insert(number, tuning);
        }
        workload.kinds.push(entry.kind as u32);
        workload.lines.push(line as u32);
        workload.amounts.push_amount(operands.amount);
        workload.starts.push_amount(entry.start.0);
        Ok(())
    }

    fn resolve(mut self) -> Result<Workload> {
        for (number, &line) in (0..).zip(&self.place_lines) {
            let name = self.place_names.name(number);
            let vm = self.vm_names.find(name).map(|vm| Place::Vm(VmId(vm)));
            let place = vm.or_else(|| self.platform.host(name).map(Place::Host));
            let unknown =
                || Error::at_line(self.path, line, format!("unknown host or VM `{name}`"));
            self.workload.places.push(place.ok_or_else(unknown)?);
        }
        for &(id, number) in &self.later_edges {
            let id = self.later_ids.name(id);
            let earlier = self.workload.ids.find(id);
            let unknown = || {
                self.workload.error(
                    self.path,
                    number,
                    &format!("`after` names the unknown id `{id}`"),
                )
            };
            let earlier = earlier.ok_or_else(unknown)?;
            self.workload.edges.push(earlier, number);
        }
        for number in 0..self.workload.len() {
            self.check_vm_operation(number)
                .map_err(|cause| self.workload.error(self.path, number, &cause))?;
        }
        self.workload.ids.drop_index();
        Ok(self.workload)
    }

    fn check_vm_operation(&self, activity: u32) -> Result<(), String> {
        let kind = self.workload.kind(activity);
        if matches!(kind, Kind::Exec | Kind::Comm | Kind::Sleep) || kind.uses_disk() {
            return Ok(());
        }
        let [name, destination] = self
            .workload
            .operands
            .each_ref()
            .map(|it| self.place_names.name(it.get(activity)));
        match [0, 1].map(|operand| self.workload.place(activity, operand)) {
            [Place::Host(_), _] => Err(format!("`{name}` is a physical host, not a VM")),
            _ if kind != Kind::Migrate => Ok(()),
            [_, Place::Vm(_)] => Err(format!("`{destination}` is a VM, not a physical host")),
            [Place::Vm(vm), _] if self.workload.vms[vm.0 as usize].1.ram_bytes == 0.0 => {
                Err(format!("VM `{name}` needs `ram_bytes` above 0 to migrate"))
            }
            _ => Ok(()),
        }
    }
}
