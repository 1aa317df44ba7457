//! Turns measurements of real machines into a platform file.

mod network;

pub use network::{NetworkFit, Segment};

use crate::error::{Result, require, require_positive};
use crate::platform::XML_HEAD;
use crate::platform::properties::{JOB_STARTUP, MAX_ARRAY, MEMORY, QUEUE_WAIT};
use crate::predict::Batch;
use network::LEAST_LATENCY;
use serde::Serialize;
use tracefan_plot::svg::escaped;

/// A window that never limits a flow. The measured bandwidth already has the real one's effect.
const WIDE_WINDOW: &str = "1e12";

/// Machines that are alike, and what was measured on one or two of them.
#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct NodeKind {
    /// The machines' names.
    pub names: Vec<String>,
    /// How many consumers each runs at once.
    pub cores: u32,
    /// What each has for them.
    pub memory_bytes: u64,
    /// The instructions that one core replays in a second while all are busy.
    pub speed: f64,
    /// The time of a transfer between two of them, if there are two.
    pub network: Option<NetworkFit>,
}

/// All that was measured.
#[derive(Clone, Debug, PartialEq)]
pub struct Calibration {
    /// The machine that records, which holds the recording. Only its first name counts.
    pub producer: NodeKind,
    /// How fast consumers read from the recording's file system, together, in bytes/s.
    pub read_bandwidth: f64,
    /// How fast the producer writes to it.
    pub write_bandwidth: f64,
    /// The other machines.
    pub kinds: Vec<NodeKind>,
    /// The batch system that starts consumers on them.
    pub batch: Option<Batch>,
}

fn property(id: &str, value: impl std::fmt::Display) -> String {
    format!(r#"<prop id="{id}" value="{value}"/>"#)
}

/// Five significant digits are more than any of the measurements has.
fn figure(value: f64) -> String {
    format!("{value:.4e}")
}

impl Calibration {
    /// The platform, in SimGrid's XML. All machines hang on one switch without a limit of its own.
    pub fn xml(&self) -> Result<String> {
        self.check()?;
        let reference = self.kinds.iter().find_map(|kind| kind.network.as_ref());
        let mut lines = vec![XML_HEAD.to_owned(), "  <config>".into()];
        lines.extend(settings(reference).iter().map(|it| format!("    {it}")));
        lines.push("  </config>".into());
        lines.push(r#"  <zone id="calibrated platform" routing="Cluster">"#.into());
        if let Some(batch) = self.batch {
            let properties = [
                property(QUEUE_WAIT, format_args!("{:.3}s", batch.queue_seconds)),
                property(JOB_STARTUP, format_args!("{:.3}s", batch.startup_seconds)),
                property(MAX_ARRAY, batch.max_array),
            ];
            lines.extend(properties.map(|it| format!("    {it}")));
        }
        let link_of =
            |fit: Option<&NetworkFit>| fit.map_or([self.read_bandwidth, 0.0], NetworkFit::link);
        let disk = format!(
            r#"<disk id="recordings" read_bw="{}Bps" write_bw="{}Bps"/>"#,
            figure(self.read_bandwidth),
            figure(self.write_bandwidth)
        );
        // What the nodes have read has crossed this link, so it is at least that fast.
        let [bandwidth, latency] = link_of(reference);
        let link = [bandwidth.max(self.read_bandwidth), latency];
        lines.push(host(&self.producer.names[0], &self.producer, link, &disk));
        for kind in &self.kinds {
            let link = link_of(kind.network.as_ref().or(reference));
            lines.extend(kind.names.iter().map(|name| host(name, kind, link, "")));
        }
        lines.push("  </zone>\n</platform>\n".into());
        Ok(lines.join("\n"))
    }

    fn check(&self) -> Result<()> {
        require(!self.producer.names.is_empty(), "the producer has no name")?;
        require_positive("the read bandwidth", self.read_bandwidth)?;
        require_positive("the write bandwidth", self.write_bandwidth)?;
        for kind in self.kinds.iter().chain([&self.producer]) {
            require_positive("a replay speed", kind.speed)?;
            require(
                kind.cores > 0 && kind.memory_bytes > 0,
                "a machine has no cores or no memory",
            )?;
        }
        Ok(())
    }
}

/// A model in which a lone transfer takes what the fit says.
fn settings(fit: Option<&NetworkFit>) -> Vec<String> {
    let mut settings = vec![
        property("network/model", if fit.is_some() { "SMPI" } else { "CM02" }),
        property("network/crosstraffic", 0),
        property("network/TCP-gamma", WIDE_WINDOW),
    ];
    if let Some(fit) = fit {
        let [bandwidth, latency] = fit.link();
        let factors = |factor: &dyn Fn(&Segment) -> f64| {
            let steps = fit
                .segments
                .map(|it| format!("{}:{}", it.above_bytes, figure(factor(&it))));
            steps.join(";")
        };
        settings.push(property(
            "smpi/bw-factor",
            factors(&|it| it.bandwidth / bandwidth),
        ));
        settings.push(property(
            "smpi/lat-factor",
            factors(&|it| it.latency.max(LEAST_LATENCY) / (2.0 * latency)),
        ));
    }
    settings
}

fn host(name: &str, kind: &NodeKind, [bandwidth, latency]: [f64; 2], disk: &str) -> String {
    let name = escaped(name);
    let memory = property(MEMORY, format_args!("{}B", kind.memory_bytes));
    format!(
        r#"    <host id="{name}" speed="{}f" core="{}">{memory}{disk}</host>
    <link id="{name}" bandwidth="{}Bps" latency="{}s" sharing_policy="SPLITDUPLEX"/>
    <host_link id="{name}" up="{name}_UP" down="{name}_DOWN"/>"#,
        figure(kind.speed),
        kind.cores,
        figure(bandwidth),
        figure(latency)
    )
}
