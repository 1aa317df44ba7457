//! The checks of a scenario that concern more than one of its values.

use super::scenario::{Broker, CloudletGroup, File, Utilisation};
use crate::platform::MAX_HOSTS;
use std::collections::HashSet;

const MAX_VMS: f64 = 1e6;
const MAX_CLOUDLETS: f64 = 1e7;
/// Choosing a host may look at every host.
const MAX_HOSTS_TIMES_VMS: f64 = 2e10;

/// The JSON pointer of the value at fault, and the cause.
type Checked = Result<(), (String, String)>;

pub fn check(file: &File) -> Checked {
    check_entities(file)?;
    check_centre_names(file)?;
    for (number, broker) in file.brokers.iter().enumerate() {
        check_broker(broker).map_err(|(pointer, cause)| {
            (
                format!("/brokers/{number}{pointer}"),
                format!("broker `{}`: {cause}", broker.name),
            )
        })?;
    }
    check_limits(file)
}

fn check_entities(file: &File) -> Checked {
    let centres = (0..)
        .zip(&file.datacenters)
        .map(|(at, it)| ("datacenters", at, &it.name, it.joins, it.leaves));
    let brokers = (0..)
        .zip(&file.brokers)
        .map(|(at, it)| ("brokers", at, &it.name, it.joins, it.leaves));
    let mut names = HashSet::new();
    for (list, at, name, joins, leaves) in centres.chain(brokers) {
        if !names.insert(name) {
            return Err((
                format!("/{list}/{at}/name"),
                format!("two entities are named `{name}`"),
            ));
        }
        if leaves.is_some_and(|leaves| leaves.0 <= joins.0) {
            return Err((
                format!("/{list}/{at}/leaves"),
                format!("`{name}` leaves before it has joined"),
            ));
        }
    }
    Ok(())
}

fn check_centre_names(file: &File) -> Checked {
    let known: HashSet<_> = file.datacenters.iter().map(|it| &it.name).collect();
    let check =
        |names: &[String], pointer: String| match names.iter().position(|it| !known.contains(it)) {
            Some(at) => Err((
                format!("{pointer}/{at}"),
                format!("no data centre is named `{}`", names[at]),
            )),
            None => Ok(()),
        };
    for (number, broker) in file.brokers.iter().enumerate() {
        for (at, group) in broker.vms.iter().enumerate() {
            check(
                group.datacenters.as_deref().unwrap_or_default(),
                format!("/brokers/{number}/vms/{at}/datacenters"),
            )?;
        }
    }
    for (number, centre) in file.datacenters.iter().enumerate() {
        if let Some(federation) = &centre.federation {
            check(
                &federation.peers,
                format!("/datacenters/{number}/federation/peers"),
            )?;
        }
    }
    Ok(())
}

fn check_broker(broker: &Broker) -> Checked {
    let narrowest = broker
        .vms
        .iter()
        .map(|it| it.cores.0)
        .min()
        .ok_or(("/vms".into(), "it has no VM".into()))?;
    (0..).zip(&broker.cloudlets).try_for_each(|(at, group)| {
        check_cloudlets(group, narrowest)
            .map_err(|(field, cause)| (format!("/cloudlets/{at}/{field}"), cause))
    })
}

fn check_cloudlets(group: &CloudletGroup, vm_cores: u32) -> Result<(), (&'static str, String)> {
    let cores = group.cores.0;
    if cores > vm_cores {
        return Err((
            "cores",
            format!("a cloudlet needs {cores} cores, but a VM has only {vm_cores}"),
        ));
    }
    if group
        .spread
        .as_ref()
        .is_some_and(|spread| spread.min.0 > spread.max.0)
    {
        return Err(("spread", "a spread's `min` is above its `max`".into()));
    }
    let last = match &group.utilisation {
        Utilisation::Constant(value) => value.0,
        Utilisation::RandomEvery(_) => 1.0,
        Utilisation::Steps(steps) if !steps.is_sorted_by_key(|step| step.0.0) => {
            return Err(("utilisation", "utilisation steps are not sorted".into()));
        }
        Utilisation::Steps(steps) => steps.last().map_or(1.0, |step| step.1.0),
    };
    if last == 0.0 {
        return Err((
            "utilisation",
            "a cloudlet whose utilisation ends at 0 may never finish".into(),
        ));
    }
    Ok(())
}

fn check_limits(file: &File) -> Checked {
    let hosts: f64 = file
        .datacenters
        .iter()
        .flat_map(|it| &it.hosts)
        .map(|it| f64::from(it.count.0))
        .sum();
    let vms: f64 = file
        .brokers
        .iter()
        .flat_map(|it| &it.vms)
        .map(|it| f64::from(it.count.0))
        .sum();
    let groups = file.brokers.iter().flat_map(|it| &it.cloudlets);
    let cloudlets = groups
        .map(|it| f64::from(it.count.0) * f64::from(it.waves.0))
        .sum();
    let limits = [
        ("/datacenters", "hosts", hosts, MAX_HOSTS as f64),
        ("/brokers", "VMs", vms, MAX_VMS),
        ("/brokers", "cloudlets", cloudlets, MAX_CLOUDLETS),
        ("/brokers", "hosts × VMs", hosts * vms, MAX_HOSTS_TIMES_VMS),
    ];
    match limits.into_iter().find(|&(_, _, count, most)| count > most) {
        Some((pointer, what, _, most)) => Err((
            pointer.into(),
            format!("more {what} than the limit of {most}"),
        )),
        None => Ok(()),
    }
}
