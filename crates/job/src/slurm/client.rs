//! Slurm's own commands. Paths and names reach them, and the batch script, only as arguments.

use super::{
    Order,
    grouping::Task,
    plan::{Plan, TASK_ARGUMENT},
    queue::{self, Queue},
};
use crate::{Notice, outcome::Notify};
use anyhow::Context;
use std::{
    env, fmt, fs,
    io::Write,
    os::unix::process::CommandExt,
    path::{Path, PathBuf},
    process::{Command, Stdio},
    time::{Duration, Instant},
};
use tracefan_replay::Load;
use tracefan_store::{SLURM_DIRECTORY, create_private, create_subdirectory};

const SCRIPT: &str = "#!/bin/sh\nexec \"$@\"\n";
const JOB_NAME: &str = "tracefan";
/// A controller that restarts is back within this time.
pub const MAX_SILENCE: Duration = Duration::from_secs(300);

/// An id means something only on its own cluster.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ArrayId {
    pub id: u64,
    /// `None` for the one that this host belongs to.
    pub cluster: Option<String>,
}

impl ArrayId {
    /// From the answer of `sbatch --parsable`, before which a site's wrapper may have had its say.
    fn parse(answer: &str) -> Option<Self> {
        answer.lines().rev().find_map(|line| {
            let (id, cluster) = line.trim().split_once(';').unwrap_or((line.trim(), ""));
            Some(Self {
                id: id.parse().ok()?,
                cluster: (!cluster.is_empty()).then(|| cluster.into()),
            })
        })
    }
}

impl fmt::Display for ArrayId {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match &self.cluster {
            Some(cluster) => write!(f, "{} on {cluster}", self.id),
            None => write!(f, "{}", self.id),
        }
    }
}

/// The words with which a command failed.
pub struct Refused(pub String);

/// In a process group of its own, or else Ctrl-C could kill `sbatch` before it has told a job's id.
fn attempt(command: &mut Command) -> anyhow::Result<Result<String, Refused>> {
    let program = command.get_program().display().to_string();
    let output = command.stdin(Stdio::null()).process_group(0).output();
    let output = output.with_context(|| format!("cannot run Slurm's {program}"))?;
    if output.status.success() {
        return Ok(Ok(String::from_utf8_lossy(&output.stdout).into()));
    }
    let complaint = String::from_utf8_lossy(&output.stderr);
    let words: Vec<_> = complaint.split_whitespace().collect();
    Ok(Err(Refused(format!(
        "{program} failed: {}",
        words.join(" ")
    ))))
}

/// Runs one of Slurm's commands, and gives its output.
pub fn call(command: &mut Command) -> anyhow::Result<String> {
    attempt(command)?.map_err(|refused| anyhow::anyhow!(refused.0))
}

/// `squeue` or `scancel` for exactly `cluster`, without the user's default filters, which would hide our jobs.
fn command_for(program: &str, cluster: Option<&str>) -> Command {
    let mut command = Command::new(program);
    let prefix = format!("{}_", program.to_uppercase());
    for (name, _) in env::vars_os() {
        if name.as_encoded_bytes().starts_with(prefix.as_bytes()) || name == "SLURM_CLUSTERS" {
            command.env_remove(name);
        }
    }
    command.args(cluster.map(|cluster| format!("--clusters={cluster}")));
    command
}

/// The settings of the controller that matter here.
pub struct Configuration {
    /// The most tasks in one array.
    pub max_array: usize,
    /// The seconds for which it remembers a job that has ended. Zero is for ever.
    min_job_age: usize,
}

impl Configuration {
    /// From the output of `scontrol show config`.
    fn parse(config: &str) -> Option<Self> {
        let number = |text: &str| {
            text.split(|c: char| !c.is_ascii_digit())
                .find(|digits| !digits.is_empty())?
                .parse::<usize>()
                .ok()
        };
        let setting = |name: &str| config.split_once(name).and_then(|(_, rest)| number(rest));
        let max_tasks = setting("max_array_tasks").unwrap_or(usize::MAX);
        let max_array = setting("MaxArraySize")?.min(max_tasks);
        if max_array == 0 {
            return None;
        }
        Some(Self {
            max_array,
            min_job_age: setting("MinJobAge").unwrap_or(0),
        })
    }

    /// Fails if the controller is out of reach.
    pub fn ask() -> anyhow::Result<Self> {
        let config = call(Command::new("scontrol").args(["show", "config"]))?;
        Self::parse(&config).context("this Slurm cluster allows no job arrays")
    }
}

pub struct Client<'a> {
    recording: PathBuf,
    /// For the script, the plans and the tasks' logs.
    pub directory: PathBuf,
    pub order: Order<'a>,
    notify: Notify<'a>,
    configuration: Configuration,
    /// Where the last array went.
    cluster: Option<String>,
    silent_since: Option<Instant>,
    plans: u32,
}

impl<'a> Client<'a> {
    pub fn new(recording: &Path, order: Order<'a>, notify: Notify<'a>) -> anyhow::Result<Self> {
        order.slurm.check()?;
        let configuration = Configuration::ask()?;
        let recording = recording
            .canonicalize()
            .with_context(|| format!("cannot find {}", recording.display()))?;
        Ok(Self {
            directory: create_subdirectory(&recording, SLURM_DIRECTORY)?,
            recording,
            order,
            notify,
            configuration,
            cluster: None,
            silent_since: None,
            plans: 0,
        })
    }

    pub fn remark(&self, remark: &str) {
        (self.notify)(Notice::Remark(remark));
    }

    pub fn max_array(&self) -> usize {
        self.configuration.max_array
    }

    /// Whether the controller may forget a task before its files have shown here.
    pub fn forgets_early(&self) -> bool {
        let enough = super::MAX_FILE_DELAY + super::PAUSES.end;
        (1..enough.as_secs() as usize).contains(&self.configuration.min_job_age)
    }

    fn write(&self, name: &str, contents: &[u8]) -> anyhow::Result<PathBuf> {
        let path = self.directory.join(name);
        create_private(&path)?
            .write_all(contents)
            .with_context(|| format!("cannot write {}", path.display()))?;
        Ok(path)
    }

    pub fn submit(
        &mut self,
        tasks: &[Task],
        avoided: &[&str],
    ) -> anyhow::Result<Result<ArrayId, Refused>> {
        self.plans += 1;
        let plan = Plan {
            tasks: tasks.iter().map(|task| task.intervals.clone()).collect(),
            full_load: self.order.load == Load::Full,
            key: self.order.work.key(),
            borders: self.order.borders.clone(),
        };
        let name = format!("{}-{}", std::process::id(), self.plans);
        let script = self.write(&format!("{name}.sh"), SCRIPT.as_bytes())?;
        let plan = self.write(&format!("{name}.json"), &serde_json::to_vec(&plan)?)?;
        let throttle = self
            .order
            .jobs
            .map_or(String::new(), |jobs| format!("%{jobs}"));
        let memory_bytes = tasks.iter().map(|task| task.memory_bytes).max();
        let program = env::current_exe().context("cannot find this program's own path")?;

        let mut sbatch = Command::new("sbatch");
        // It would not return before the array has ended.
        sbatch.env_remove("SBATCH_WAIT");
        sbatch.args(["--parsable", "--no-requeue", "--output=%A_%a.log"]);
        sbatch.arg(format!("--array=0-{}{throttle}", tasks.len() - 1));
        sbatch.arg(format!("--job-name={JOB_NAME}"));
        sbatch.arg("--chdir").arg(&self.directory);
        sbatch.args(
            self.order
                .slurm
                .sbatch_options(memory_bytes.unwrap_or(0), avoided),
        );
        sbatch.args([&script, &program]).arg(TASK_ARGUMENT);
        sbatch.args([&self.recording, &plan]);
        let answer = match attempt(&mut sbatch)? {
            Ok(answer) => answer,
            Err(refused) => {
                // After a time-out the array may exist all the same. Without its plan, it ends at once.
                let _ = fs::remove_file(plan);
                let _ = fs::remove_file(script);
                return Ok(Err(refused));
            }
        };
        let job = ArrayId::parse(&answer).with_context(|| format!("sbatch answered {answer:?}"))?;
        self.cluster.clone_from(&job.cluster);
        Ok(Ok(job))
    }

    /// This user's jobs on `cluster`, with those that have ended lately. `None` while it does not answer.
    pub fn queue(&mut self, cluster: Option<&str>) -> anyhow::Result<Option<Queue>> {
        let options = ["--me", "--all", "--noheader", "--states=all", queue::FORMAT];
        match call(command_for("squeue", cluster).args(options)) {
            Ok(listing) => {
                self.silent_since = None;
                Ok(Some(Queue::parse(&listing)))
            }
            Err(error) => {
                let silence = self.silent_since.get_or_insert_with(Instant::now).elapsed();
                if silence > MAX_SILENCE {
                    return Err(error);
                }
                Ok(None)
            }
        }
    }

    pub fn user_has_jobs(&mut self) -> anyhow::Result<bool> {
        let queue = self.queue(self.cluster.clone().as_deref())?;
        Ok(queue.is_some_and(|queue| !queue.is_empty()))
    }

    pub fn cancel<'b>(&self, jobs: impl Iterator<Item = &'b ArrayId>) {
        let mut jobs: Vec<_> = jobs.collect();
        jobs.sort_by_key(|job| &job.cluster);
        for jobs in jobs.chunk_by(|a, b| a.cluster == b.cluster) {
            let ids = jobs.iter().map(|job| job.id.to_string());
            let mut scancel = command_for("scancel", jobs[0].cluster.as_deref());
            if let Err(error) = call(scancel.arg("--quiet").args(ids)) {
                let jobs: Vec<_> = jobs.iter().map(|job| job.to_string()).collect();
                self.remark(&format!(
                    "{error:#}; cancel these jobs yourself: {}",
                    jobs.join(", ")
                ));
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_lower_of_both_array_limits_holds() {
        let array_limit = |config| Configuration::parse(config).map(|it| it.max_array);
        assert_eq!(
            array_limit("MaxArraySize            = 1001\nMaxJobCount = 5"),
            Some(1001)
        );
        assert_eq!(
            array_limit("MaxArraySize = 1001\nSchedulerParameters = defer,max_array_tasks=20,x=1"),
            Some(20)
        );
        assert_eq!(array_limit("nothing"), None);
    }
}
