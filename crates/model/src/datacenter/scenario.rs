//! The scenario file.

use super::latency::LatencySource;
use crate::input::number::{Count, Fraction, Index, NonNegative, Positive};
use serde::Deserialize;

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct File {
    #[serde(default, rename = "description")]
    _description: serde::de::IgnoredAny,
    #[serde(default)]
    pub seed: Index,
    pub latency: Option<LatencySource>,
    pub datacenters: Vec<Datacenter>,
    pub brokers: Vec<Broker>,
}

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Datacenter {
    pub name: String,
    #[serde(default)]
    pub node: Index,
    #[serde(default)]
    pub joins: NonNegative,
    pub leaves: Option<NonNegative>,
    pub hosts: Vec<HostGroup>,
    #[serde(default)]
    pub vm_scheduling: VmScheduling,
    #[serde(default)]
    pub host_selection: HostSelection,
    #[serde(default)]
    pub prices: Prices,
    #[serde(default)]
    pub power: Power,
    pub consolidation: Option<Consolidation>,
    pub federation: Option<Federation>,
}

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct HostGroup {
    #[serde(default)]
    pub count: Count,
    #[serde(default)]
    pub cores: Count,
    pub mips: Positive,
    pub ram_bytes: Option<NonNegative>,
    pub storage_bytes: Option<NonNegative>,
    pub bandwidth: Option<Positive>,
}

impl HostGroup {
    pub fn capacity(&self) -> f64 {
        self.mips.0 * f64::from(self.cores.0)
    }

    /// RAM, storage and bandwidth.
    pub fn resources(&self) -> [f64; 3] {
        let amounts = [
            self.ram_bytes.map(|it| it.0),
            self.storage_bytes.map(|it| it.0),
            self.bandwidth.map(|it| it.0),
        ];
        amounts.map(|amount| amount.unwrap_or(f64::INFINITY))
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum VmScheduling {
    #[default]
    SpaceShared,
    TimeShared,
    /// Time-shared by what the VMs use, not by the cores that they have.
    OnDemand,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum CloudletScheduling {
    #[default]
    SpaceShared,
    TimeShared,
}

#[derive(Clone, Copy, Debug, Default, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum HostSelection {
    #[default]
    FirstFit,
    MostFreeCores,
}

#[derive(Debug, Default, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct Prices {
    pub ram_byte: NonNegative,
    pub storage_byte: NonNegative,
    pub transfer_byte: NonNegative,
    pub cloudlet_second: NonNegative,
    pub instance_hour: NonNegative,
}

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct Power {
    max_watts: NonNegative,
    idle_fraction: Fraction,
    exponent: Positive,
}

impl Default for Power {
    fn default() -> Self {
        Self {
            max_watts: NonNegative(250.0),
            idle_fraction: Fraction(0.7),
            exponent: Positive(1.0),
        }
    }
}

impl Power {
    pub fn watts(&self, utilisation: f64) -> f64 {
        let idle = self.idle_fraction.0;
        self.max_watts.0 * (idle + (1.0 - idle) * utilisation.powf(self.exponent.0))
    }
}

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Consolidation {
    pub every: Positive,
    pub threshold: Fraction,
}

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Federation {
    pub peers: Vec<String>,
    pub every: Positive,
    pub threshold: NonNegative,
}

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Broker {
    pub name: String,
    #[serde(default)]
    pub node: Index,
    #[serde(default)]
    pub joins: NonNegative,
    pub leaves: Option<NonNegative>,
    #[serde(default)]
    pub dispatch: Dispatch,
    pub vms: Vec<VmGroup>,
    pub cloudlets: Vec<CloudletGroup>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Dispatch {
    #[default]
    RoundRobin,
    Queue,
}

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct VmGroup {
    #[serde(default)]
    pub count: Count,
    #[serde(default)]
    pub cores: Count,
    pub mips: Positive,
    #[serde(default)]
    pub ram_bytes: NonNegative,
    #[serde(default)]
    pub storage_bytes: NonNegative,
    #[serde(default)]
    pub bandwidth: NonNegative,
    #[serde(default)]
    pub cloudlet_scheduling: CloudletScheduling,
    /// The centres to ask, in order. All by default.
    pub datacenters: Option<Vec<String>>,
}

impl VmGroup {
    /// As [`HostGroup::resources`].
    pub fn resources(&self) -> [f64; 3] {
        [self.ram_bytes.0, self.storage_bytes.0, self.bandwidth.0]
    }
}

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct CloudletGroup {
    #[serde(default)]
    pub count: Count,
    #[serde(default)]
    pub cores: Count,
    pub length_mi: NonNegative,
    pub spread: Option<Spread>,
    #[serde(default)]
    pub input_bytes: NonNegative,
    #[serde(default)]
    pub output_bytes: NonNegative,
    #[serde(default)]
    pub utilisation: Utilisation,
    /// Counted from when the broker joins.
    #[serde(default)]
    pub at: NonNegative,
    #[serde(default)]
    pub waves: Count,
    #[serde(default)]
    pub every: NonNegative,
}

/// Makes lengths normal around `length_mi`, and clamps them.
#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Spread {
    pub deviation: NonNegative,
    pub min: NonNegative,
    pub max: NonNegative,
}

#[derive(Debug, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Utilisation {
    Constant(Fraction),
    /// Drawn uniformly anew after this many seconds.
    RandomEvery(Positive),
    /// Seconds since the cloudlet's start, and the value from then on. It is 1 before the first.
    Steps(Vec<(NonNegative, Fraction)>),
}

impl Default for Utilisation {
    fn default() -> Self {
        Self::Constant(Fraction(1.0))
    }
}

impl File {
    /// The numbers of these centres, or of all. Unknown names have been refused when the file was read.
    pub fn centres(&self, names: Option<&Vec<String>>) -> Vec<usize> {
        let find = |name: &String| self.datacenters.iter().position(|it| it.name == *name);
        names.map_or_else(
            || (0..self.datacenters.len()).collect(),
            |names| names.iter().filter_map(find).collect(),
        )
    }
}
