//! A platform's `<config>`. Each setting is honoured as SimGrid 3.32 does, or refused by name.

use super::element::{Element, boolean};
use super::network::{Factor, NetworkModel};
use super::units;
use crate::error::Result;
use crate::mpi;
use std::collections::HashMap;
use std::path::{Path, PathBuf};

/// Settings that choose how SimGrid computes, with the choices that all give this engine's results.
const EQUIVALENT_CHOICES: [(&str, &[&str]); 10] = [
    ("cpu/model", &["Cas01"]),
    ("cpu/optim", &["Lazy", "TI", "Full"]),
    ("cpu/solver", &["maxmin"]),
    ("disk/model", &["default"]),
    ("disk/solver", &["maxmin"]),
    ("host/model", &["default", "compound"]),
    ("maxmin/concurrency-limit", &["-1"]),
    ("network/optim", &["Lazy", "Full"]),
    ("network/solver", &["maxmin"]),
    ("smpi/coll-selector", &["default"]),
];

/// Settings for SimGrid's own process, which change no result there either.
const WITHOUT_RESULT: [&str; 12] = [
    "contexts/factory",
    "contexts/guard-size",
    "contexts/nthreads",
    "contexts/stack-size",
    "contexts/synchro",
    "cpu/maxmin-selective-update",
    "debug/clean-atexit",
    "debug/verbose-exit",
    "exception/cutpath",
    "network/maxmin-selective-update",
    "smpi/keep-temps",
    "smpi/tmpdir",
];

/// All that `<config>` sets.
#[derive(Debug, Default)]
pub struct Config {
    pub network: NetworkModel,
    pub mpi: mpi::Settings,
    /// Where profiles are looked for if they are not beside the platform.
    pub search_path: Option<PathBuf>,
    /// Settings that have no effect beside the others.
    pub warnings: Vec<String>,
    is_tracing: bool,
    trace_name: Option<PathBuf>,
}

impl Config {
    /// Reads the children of all `<config>` elements. Their order does not matter.
    pub(super) fn read(properties: &[Element], default_model: &str) -> Result<Self> {
        let mut settings: Vec<(String, Element)> = Vec::new();
        let mut values = HashMap::new();
        for &property in properties {
            if property.tag() != "prop" {
                return Err(property.misplaced());
            }
            property.allow("id value")?;
            let key = canonical(property.text("id")?);
            let value = property.text("value")?.trim();
            if values
                .insert(key.clone(), value)
                .is_some_and(|it| it != value)
            {
                return Err(property.error(format!("`{key}` is set twice, to different values")));
            }
            settings.push((key, property));
        }
        let network = match settings.iter().find(|(key, _)| key == "network/model") {
            Some((_, property)) => property.get("value", NetworkModel::named)?,
            None => NetworkModel::named(default_model).expect("the caller names a model"),
        };
        let mut config = Self {
            network,
            ..Self::default()
        };
        for (key, property) in &settings {
            let value = property.text("value")?.trim();
            config
                .set(key, value)
                .map_err(|cause| property.error(format!("`{key}` = \"{value}\": {cause}")))?;
        }
        if let (Err(cause), Some(last)) = (config.mpi.check(), properties.last()) {
            return Err(last.error(cause));
        }
        Ok(config)
    }

    /// The Paje trace that the platform asks for.
    pub fn trace_file(&self) -> Option<&Path> {
        let name = self.trace_name.as_deref();
        self.is_tracing
            .then(|| name.unwrap_or(Path::new("simgrid.trace")))
    }

    fn set(&mut self, key: &str, value: &str) -> Result<(), String> {
        let network = &mut self.network;
        match key {
            "network/model" => {}
            "network/latency-factor" | "smpi/lat-factor" => {
                let factor = Factor::parse(value, units::number)?;
                if self.reads_factor(key) {
                    self.network.latency_factor = factor;
                }
            }
            "network/bandwidth-factor" | "smpi/bw-factor" => {
                let positive = |text: &str| units::number(text).and_then(units::positive);
                let factor = Factor::parse(value, positive)?;
                if self.reads_factor(key) {
                    self.network.bandwidth_factor = factor;
                }
            }
            "network/weight-S" => network.weight_s = units::number(value)?,
            "network/TCP-gamma" => network.tcp_gamma = units::number(value)?,
            "network/crosstraffic" => network.cross_traffic = boolean(value)?,
            "network/loopback-bw" => network.loopback.bandwidth = units::positive_bandwidth(value)?,
            "network/loopback-lat" => network.loopback.latency = units::time(value)?,
            "maxmin/precision" => at_least_as_fine(value, 1e-5)?,
            "surf/precision" => at_least_as_fine(value, crate::engine::PRECISION)?,
            "path" => self.search_path = Some(value.into()),
            "tracing" => self.is_tracing = boolean(value)?,
            "tracing/filename" => self.trace_name = Some(bare_file_name(value)?),
            // A trace always has every resource and its use, and no activity has a category.
            "tracing/uncategorized" | "tracing/categorized" | "tracing/platform" => {
                boolean(value)?;
            }
            _ if WITHOUT_RESULT.contains(&key) => {}
            _ => match EQUIVALENT_CHOICES.iter().find(|it| it.0 == key) {
                Some((_, choices)) if choices.contains(&value) => {}
                Some((_, choices)) => {
                    return Err(format!("not supported; use {}", choices.join(" or ")));
                }
                None if self.mpi.set(key, value)? => {}
                None => return Err("this setting is unknown, or not supported".into()),
            },
        }
        Ok(())
    }

    /// The SMPI model reads the factors under `smpi/`, and every other those under `network/`.
    fn reads_factor(&mut self, key: &str) -> bool {
        let is_read = key.starts_with("smpi/") == self.network.is_smpi;
        if !is_read {
            let condition = if self.network.is_smpi {
                "when"
            } else {
                "unless"
            };
            self.warnings.push(format!(
                "as in SimGrid, `{key}` has no effect {condition} `network/model` is SMPI"
            ));
        }
        is_read
    }
}

/// Old files write `_` for `-`. Only one present name has it.
fn canonical(key: &str) -> String {
    match key.trim() {
        "smpi/reduce_scatter" => "smpi/reduce_scatter".into(),
        key => key.replace('_', "-"),
    }
}

/// A coarser precision than SimGrid's default would change its results, and cannot change ours.
fn at_least_as_fine(value: &str, default: f64) -> Result<(), String> {
    if units::number(value)? > default {
        return Err(format!(
            "a precision coarser than {default:e} is not supported"
        ));
    }
    Ok(())
}

/// A platform from someone else must not choose where on the disk a file is written.
fn bare_file_name(value: &str) -> Result<PathBuf, String> {
    if value.is_empty() || value.contains('/') || value.starts_with('.') {
        return Err("expected a file name without a directory or a leading dot".into());
    }
    Ok(value.into())
}
