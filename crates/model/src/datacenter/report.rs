//! The results of a scenario. Dates and durations are in seconds.

use serde::Serialize;

/// The results of a scenario, in the order of its file.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
#[expect(missing_docs, reason = "the types document the fields")]
pub struct Report {
    /// When the last VM was destroyed, or nothing could happen any more.
    pub seconds: f64,
    pub datacenters: Vec<DatacenterReport>,
    pub brokers: Vec<BrokerReport>,
}

/// What one data centre did.
#[derive(Clone, Debug, Default, PartialEq, Serialize)]
#[non_exhaustive]
pub struct DatacenterReport {
    /// As in the scenario.
    pub name: String,
    /// The VMs created in it, those from peers included.
    pub vms: usize,
    /// The VMs moved off its hosts, within it or to a peer.
    pub migrations: usize,
    /// From when it joined until it left or the scenario ended.
    pub energy_joules: f64,
    /// Over the same time.
    pub mean_watts: f64,
    /// How often a VM was granted fewer MIPS than it asked for, or a different amount fewer.
    pub sla_violations: usize,
    /// The mean of those shortfalls.
    pub mean_shortfall_mips: f64,
}

/// What a broker pays, in the currency of the prices.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Cost {
    /// For RAM and storage, when a VM is created.
    pub creation: f64,
    /// For the cloudlets' input and output.
    pub transfer: f64,
    /// For the seconds that cloudlets ran.
    pub processing: f64,
    /// For the started hours of VMs.
    pub instances: f64,
}

impl Cost {
    /// All of it.
    pub fn total(&self) -> f64 {
        self.creation + self.transfer + self.processing + self.instances
    }
}

/// What one broker got.
#[derive(Clone, Debug, Default, PartialEq, Serialize)]
#[non_exhaustive]
pub struct BrokerReport {
    /// As in the scenario.
    pub name: String,
    /// The cloudlets whose results arrived.
    pub finished: usize,
    /// From its joining until the last result.
    pub makespan: f64,
    /// The mean time from a cloudlet's submission to its result.
    pub mean_turnaround: f64,
    /// What it pays.
    pub cost: Cost,
    /// In the order of the file, wave after wave.
    pub cloudlets: Vec<CloudletReport>,
}

/// What became of one cloudlet.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize)]
#[non_exhaustive]
pub struct CloudletReport {
    /// The number of its VM among its broker's.
    pub vm: Option<usize>,
    /// When it began to run.
    pub start: Option<f64>,
    /// When its result reached the broker.
    pub finish: Option<f64>,
}
