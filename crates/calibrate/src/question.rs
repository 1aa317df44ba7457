//! Turns what is known of a run into a prediction: its recording, its intervals' costs, or only its length.

use crate::{Answer, Costs, Effort, Site};
use tracefan_job::{Notice, Replayer, Work, slurm::TASK_SECONDS};
use tracefan_model::predict::{self, MAX_JOBS, Machines, Sizes, Timing, WorkingSet};
use tracefan_replay::{Recording, default_jobs};

/// What the recording and the trace of a typical run take for each second on the host.
const DISK_RATE: u64 = 300 << 20;

/// By how much the estimate of a trial's time on the host may be off, either way.
const ESTIMATE_FACTOR: f64 = 2.0;

/// What the user knows of a planned run. Each replaces what is measured or typical.
#[derive(Clone, Copy, Default)]
pub struct Overrides {
    /// See [`Timing::slowdown`].
    pub slowdown: Option<f64>,
    /// See [`Timing::logging`].
    pub logging: Option<f64>,
    /// See [`Timing::downtime`].
    pub downtime: Option<f64>,
    /// See [`Timing::load`].
    pub load: Option<f64>,
    /// The interval length in seconds, in place of the best.
    pub interval: Option<f64>,
    /// See [`Sizes::transfer`].
    pub transfer: Option<WorkingSet>,
    /// See [`Sizes::footprint_bytes`].
    pub footprint: Option<u64>,
    /// See [`Sizes::dirty_bytes_per_second`].
    pub dirty_rate: Option<u64>,
    /// The bytes of the recording and the trace for each second on the host.
    pub disk_rate: Option<u64>,
}

impl Overrides {
    fn timing(&self, default: Timing) -> Timing {
        Timing {
            runtime: default.runtime,
            slowdown: self.slowdown.unwrap_or(default.slowdown),
            logging: self.logging.unwrap_or(default.logging),
            downtime: self.downtime.unwrap_or(default.downtime),
            load: self.load.unwrap_or(default.load),
        }
    }

    fn sizes(&self, default: Sizes) -> Sizes {
        let dirty_rate = self.dirty_rate.map(|bytes| bytes as f64);
        Sizes {
            transfer: self.transfer.unwrap_or(default.transfer),
            footprint_bytes: self.footprint.unwrap_or(default.footprint_bytes),
            dirty_bytes_per_second: dirty_rate.unwrap_or(default.dirty_bytes_per_second),
        }
    }
}

/// A recording whose costs are measured by replaying a sample of it.
pub struct Trial<'a> {
    /// It must not be a bundle.
    pub recording: &'a Recording,
    /// What the replay computes.
    pub work: Work,
    /// How long its command takes on the host, if that is known.
    pub runtime: Option<f64>,
    /// Gets the progress.
    pub notify: &'a (dyn Fn(Notice) + Sync),
}

/// Where and how a run or a replay is to take place.
pub struct Question {
    /// What the model simulates.
    pub machines: Machines,
    /// What those stand for.
    pub site: Site,
    /// How many consumers run at once, if that is given.
    pub jobs: Option<usize>,
    /// Whether the consumers' VMs migrate.
    pub has_migrations: bool,
    /// For a planned run.
    pub overrides: Overrides,
}

impl Question {
    /// `None` for those of the recommended nodes.
    fn jobs(&self) -> Option<usize> {
        match self.site {
            Site::ThisMachine { cores } => self.jobs.or(Some(cores)),
            _ => self.jobs,
        }
    }

    /// For a typical run that takes `runtime` seconds on the host.
    pub fn typical_run(&self, runtime: f64) -> anyhow::Result<Answer> {
        let sizes = Sizes {
            transfer: WorkingSet::constant(0.0),
            footprint_bytes: 0,
            dirty_bytes_per_second: 0.0,
        };
        self.run(Timing::typical(runtime), sizes)
    }

    /// For the replay of a finished recording with these costs.
    pub fn replay(&self, costs: &predict::Recording) -> anyhow::Result<Answer> {
        let prediction = self.machines.predict_replay(costs, self.jobs())?;
        let (timing, _) = costs.scaled(costs.recorded_seconds, costs.recorded_seconds)?;
        Ok(Answer {
            prediction,
            site: self.site,
            is_planned: false,
            costs: timing,
            trial: None,
            range: None,
            disk_bytes: None,
            has_migrations: self.has_migrations,
        })
    }

    /// For the replay of the trial, or for a run like it that takes `runtime` seconds on the host.
    pub fn measured(mut self, trial: &Trial, runtime: Option<f64>) -> anyhow::Result<Answer> {
        let effort = match runtime {
            Some(_) => Effort::Trial,
            None => Effort::Sample,
        };
        // The sample shares this machine as the replay's jobs would, as far as it has cores for them.
        let jobs = default_jobs().min(self.jobs.unwrap_or(MAX_JOBS));
        let replayer = Replayer::new(trial.recording, trial.notify);
        let costs = Costs::measure(replayer, &trial.work, jobs, effort)?;
        (trial.notify)(Notice::Progress {
            phase: "simulating",
            share: None,
        });
        let trace_bytes = costs.sampled_trace_bytes as f64 / costs.sampled_share;
        if let Some(batch) = &mut self.machines.batch {
            batch.task_seconds = TASK_SECONDS * costs.over_estimate;
        }

        let estimate = || costs.host_seconds();
        let trial_runtime = trial.runtime.unwrap_or_else(estimate);
        let (timing, sizes) = costs.scaled(trial_runtime, runtime.unwrap_or(trial_runtime))?;
        let mut answer = match runtime {
            None => Answer {
                costs: timing,
                disk_bytes: Some(costs.stored_bytes as f64 + trace_bytes),
                ..self.replay(&costs.recording)?
            },
            Some(_) => self.run(timing, sizes)?,
        };
        if let Some(runtime) = runtime
            && self.overrides.disk_rate.is_none()
        {
            let factor = runtime / trial_runtime;
            let intervals = runtime * answer.costs.logging / answer.prediction.interval_seconds;
            answer.disk_bytes =
                Some(costs.scaled_recording_bytes(factor, intervals) + factor * trace_bytes);
        }
        if let (Some(runtime), None) = (runtime, trial.runtime) {
            // The same machines and intervals, since those are what the user is going to take.
            self.jobs = Some(answer.prediction.point.jobs);
            self.overrides.interval = Some(answer.prediction.interval_seconds);
            self.machines.usage = None;
            let seconds = |factor: f64| {
                let (timing, sizes) = costs.scaled(trial_runtime * factor, runtime)?;
                anyhow::Ok(self.run(timing, sizes)?.prediction.point.predicted_seconds)
            };
            answer.range = Some([seconds(ESTIMATE_FACTOR)?, seconds(1.0 / ESTIMATE_FACTOR)?]);
        }
        answer.trial = Some((trial_runtime, trial.runtime.is_none()));
        Ok(answer)
    }

    /// For a run with these costs, as far as the overrides give no others.
    fn run(&self, timing: Timing, sizes: Sizes) -> anyhow::Result<Answer> {
        let overrides = &self.overrides;
        let timing = overrides.timing(timing);
        let sizes = overrides.sizes(sizes);
        let jobs = self.jobs();
        let prediction = match self.site {
            Site::SingleCores => timing.predict(jobs, overrides.interval)?,
            _ => self
                .machines
                .predict_run(&timing, &sizes, jobs, overrides.interval)?,
        };
        Ok(Answer {
            prediction,
            site: self.site,
            is_planned: true,
            costs: timing,
            trial: None,
            range: None,
            disk_bytes: Some(timing.runtime * overrides.disk_rate.unwrap_or(DISK_RATE) as f64),
            has_migrations: self.has_migrations,
        })
    }
}
