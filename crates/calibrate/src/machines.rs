//! Measures this host, and through Slurm each kind of node of a cluster.

use crate::node::{self, Findings, Measurement, Plan};
use crate::slurm::{self, Allocation, Hardware, Nodes};
use crate::{speed, storage};
use anyhow::Context;
use serde::de::DeserializeOwned;
use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant, SystemTime};
use tracefan_job::Slurm;
use tracefan_job::slurm::{Configuration, MAX_FILE_DELAY};
use tracefan_model::calibration::{Calibration, NetworkFit, NodeKind};
use tracefan_model::predict::Batch;

/// How many empty tasks run one after the other, to time their starts.
const STAMPS: usize = 6;

/// What to measure.
pub struct Options<'a> {
    /// The `tracefan` binary, at a path that the nodes see too.
    pub program: &'a Path,
    /// Where recordings will lie. Its file system is measured, in a folder that is removed again.
    pub directory: &'a Path,
    /// The recording with which speeds are measured. Without one, a small one is made.
    pub recording: Option<&'a Path>,
    /// The cluster, if there is one.
    pub slurm: Option<Slurm>,
    /// Ends the measurement when it is set.
    pub interrupted: &'a AtomicBool,
    /// Is told what is being done.
    pub announce: &'a dyn Fn(&str),
}

/// A calibration under way.
struct Survey<'a> {
    options: &'a Options<'a>,
    scratch: &'a Path,
    recording: PathBuf,
}

/// Measures all that a platform needs.
pub fn calibrate(options: &Options) -> anyhow::Result<Calibration> {
    // What is wrong with the cluster should show before any time is spent.
    let kinds = options.slurm.as_ref().map(slurm::kinds).transpose()?;
    let scratch = tempfile::Builder::new()
        .prefix("tracefan-calibrate-")
        .permissions(std::os::unix::fs::PermissionsExt::from_mode(0o700))
        .tempdir_in(options.directory)
        .with_context(|| format!("cannot make a folder in {}", options.directory.display()))?;
    let mut survey = Survey {
        options,
        scratch: scratch.path(),
        recording: scratch.path().join("recording"),
    };
    match options.recording {
        Some(recording) => survey.recording = std::path::absolute(recording)?,
        None => {
            survey.begin("recording a small workload")?;
            speed::record_workload(options.program, &survey.recording)?;
        }
    }
    let mut calibration = survey.this_host()?;
    if let (Some(slurm), Some(kinds)) = (&options.slurm, kinds) {
        calibration.batch = Some(survey.batch(slurm)?);
        survey.nodes(slurm, &kinds, &mut calibration)?;
    }
    survey.check_interrupted()?;
    Ok(calibration)
}

impl Survey<'_> {
    fn check_interrupted(&self) -> anyhow::Result<()> {
        anyhow::ensure!(
            !self.options.interrupted.load(Ordering::Relaxed),
            "interrupted"
        );
        Ok(())
    }

    fn begin(&self, step: &str) -> anyhow::Result<()> {
        self.check_interrupted()?;
        (self.options.announce)(step);
        Ok(())
    }

    fn this_host(&self) -> anyhow::Result<Calibration> {
        self.begin("measuring this host")?;
        let cores = tracefan_replay::default_jobs();
        let name = nix::unistd::gethostname()?.to_string_lossy().into_owned();
        Ok(Calibration {
            producer: NodeKind {
                names: vec![name],
                cores: cores as u32,
                memory_bytes: nix::sys::sysinfo::sysinfo()?.ram_total(),
                speed: speed::measure(&self.recording, cores)?,
                network: None,
            },
            write_bandwidth: storage::write(self.scratch, 0)?,
            read_bandwidth: storage::read(self.scratch, 0)?,
            kinds: Vec::new(),
            batch: None,
        })
    }

    fn job_directory(&self, name: &str, plan: &Plan) -> anyhow::Result<PathBuf> {
        let directory = self.scratch.join(name);
        std::fs::create_dir(&directory)
            .with_context(|| format!("cannot make {}", directory.display()))?;
        node::write_json(&directory.join(node::PLAN), plan)?;
        Ok(directory)
    }

    fn probe_command<'b>(&'b self, directory: &'b Path) -> [&'b OsStr; 3] {
        [
            self.options.program.as_os_str(),
            "probe".as_ref(),
            directory.as_os_str(),
        ]
    }

    /// Waits for the job, and reads what its tasks have left.
    fn collect<T: DeserializeOwned>(
        &self,
        job: Allocation,
        directory: &Path,
        tasks: usize,
    ) -> anyhow::Result<Vec<T>> {
        job.wait(self.options.interrupted)?;
        let ended = Instant::now();
        loop {
            // Listing the directory makes NFS forget that a file was not there.
            drop(std::fs::read_dir(directory).map(Iterator::count));
            let findings =
                (0..tasks).map(|task| node::read_json(&node::findings_path(directory, task)));
            if let Ok(findings) = findings.collect() {
                return Ok(findings);
            }
            let log = std::fs::read_to_string(directory.join("log")).unwrap_or_default();
            anyhow::ensure!(
                log.trim().is_empty(),
                "a Slurm job failed:\n{}",
                log.trim_end()
            );
            anyhow::ensure!(
                ended.elapsed() < MAX_FILE_DELAY,
                "a Slurm job ended without a result; it was cancelled, or the nodes do not see {}",
                self.options.directory.display()
            );
            self.check_interrupted()?;
            std::thread::sleep(Duration::from_secs(1));
        }
    }

    /// The gap between two tasks is the start-up. What the first waits beyond that is the queue's.
    fn batch(&self, slurm: &Slurm) -> anyhow::Result<Batch> {
        self.begin("timing the queue")?;
        let mut batch = Batch::default();
        batch.max_array = Configuration::ask()?.max_array;
        let tasks = STAMPS.min(batch.max_array);
        let directory = self.job_directory("queue", &Plan::Stamp)?;
        let submitted = SystemTime::now();
        let mut options = vec![format!("--array=0-{}%1", tasks - 1)];
        options.extend(slurm.memory_option("256M"));
        let job = slurm::submit(slurm, &directory, &options, &self.probe_command(&directory))?;
        let mut starts: Vec<SystemTime> = self.collect(job, &directory, tasks)?;
        starts.sort_unstable();
        let between = |from: SystemTime, to: SystemTime| {
            to.duration_since(from).unwrap_or_default().as_secs_f64()
        };
        let mut gaps: Vec<_> = starts
            .windows(2)
            .map(|pair| between(pair[0], pair[1]))
            .collect();
        gaps.sort_by(f64::total_cmp);
        batch.startup_seconds = gaps.get(gaps.len() / 2).copied().unwrap_or(0.0);
        batch.queue_seconds = (between(submitted, starts[0]) - batch.startup_seconds).max(0.0);
        Ok(batch)
    }

    /// One kind after the other, since all read from the same file system.
    fn nodes(
        &self,
        slurm: &Slurm,
        kinds: &BTreeMap<Hardware, Nodes>,
        calibration: &mut Calibration,
    ) -> anyhow::Result<()> {
        calibration.read_bandwidth = 0.0;
        for (number, (hardware, nodes)) in kinds.iter().enumerate() {
            let others = kinds
                .iter()
                .filter(|it| it.0 != hardware)
                .flat_map(|it| it.1.keys());
            let others: Vec<_> = others.map(String::as_str).collect();
            let findings = self.measure_kind(slurm, number, hardware, nodes, &others)?;
            let together = findings.iter().map(|it| it.read_bandwidth).sum();
            calibration.read_bandwidth = calibration.read_bandwidth.max(together);
            calibration.kinds.push(NodeKind {
                names: nodes.keys().cloned().collect(),
                cores: hardware.cpus,
                memory_bytes: hardware.memory_mib << 20,
                speed: findings.iter().map(|it| it.speed).sum::<f64>() / findings.len() as f64,
                network: findings
                    .get(1)
                    .map(|it| NetworkFit::of(&it.transfers))
                    .transpose()?,
            });
        }
        // This host may be a node too, and names must differ.
        let own_name = &mut calibration.producer.names[0];
        while kinds.values().any(|nodes| nodes.contains_key(own_name)) {
            own_name.push_str("-producer");
        }
        // A prediction fills the nodes in this order.
        calibration
            .kinds
            .sort_by(|a, b| b.speed.total_cmp(&a.speed));
        Ok(())
    }

    fn measure_kind(
        &self,
        slurm: &Slurm,
        number: usize,
        hardware: &Hardware,
        nodes: &Nodes,
        others: &[&str],
    ) -> anyhow::Result<Vec<Findings>> {
        let tasks = nodes.len().min(2);
        let first = nodes.keys().next().map_or("", String::as_str);
        self.begin(&format!(
            "waiting for {tasks} of the {} nodes like {first}",
            nodes.len()
        ))?;
        let plan = Plan::Measure(Measurement {
            tasks,
            cores: hardware.cpus as usize,
            recording: self.recording.clone(),
            addresses: nodes.clone(),
        });
        let directory = self.job_directory(&format!("kind-{number}"), &plan)?;
        for reader in 0..tasks {
            storage::write(&directory, reader)?;
        }
        let cpus = format!("--cpus-per-task={}", hardware.cpus);
        let mut options = vec![
            format!("--nodes={tasks}"),
            "--ntasks-per-node=1".into(),
            cpus.clone(),
        ];
        options.extend(slurm.memory_option("0"));
        if !others.is_empty() {
            options.push(format!("--exclude={}", others.join(",")));
        }
        let mut command = ["srun", "--kill-on-bad-exit", "--mpi=none", &cpus]
            .map(OsStr::new)
            .to_vec();
        command.extend(self.probe_command(&directory));
        let job = slurm::submit(slurm, &directory, &options, &command)?;
        self.collect(job, &directory, tasks)
    }
}
