//! Slurm's own commands. Paths and names reach them, and the batch script, only as arguments.

use super::task::Plan;
use anyhow::Context;
use std::{
    ffi::{OsStr, OsString},
    io::Write,
    os::unix::process::CommandExt,
    path::{Path, PathBuf},
    process::{Command, Stdio},
    time::{Duration, Instant},
};
use tracefan_store::{SLURM_DIRECTORY, create_private, create_subdirectory};

pub type JobId = u64;

const SCRIPT: &str = "#!/bin/sh\nexec \"$@\"\n";
const JOB_NAME: &str = "tracefan";
/// A controller that restarts is back within this time.
const MAX_SILENCE: Duration = Duration::from_secs(300);

pub struct Client {
    recording: PathBuf,
    /// For the script, the plans and the tasks' logs.
    pub directory: PathBuf,
    options: Vec<OsString>,
    pub max_array: usize,
    silent_since: Option<Instant>,
    plans: u32,
}

/// In a process group of its own, or else Ctrl-C could kill `sbatch` before it has told a job's id.
fn call(
    program: &str,
    arguments: impl IntoIterator<Item = impl AsRef<OsStr>>,
) -> anyhow::Result<String> {
    let output = Command::new(program)
        .args(arguments)
        .stdin(Stdio::null())
        .process_group(0)
        .output();
    let output = output.with_context(|| format!("cannot run Slurm's {program}"))?;
    let complaint = String::from_utf8_lossy(&output.stderr);
    anyhow::ensure!(
        output.status.success(),
        "{program} failed: {}",
        complaint.split_whitespace().collect::<Vec<_>>().join(" ")
    );
    Ok(String::from_utf8_lossy(&output.stdout).into())
}

/// The most tasks in one array, from the output of `scontrol show config`.
fn array_limit(config: &str) -> Option<usize> {
    let number = |text: &str| {
        text.split(|c: char| !c.is_ascii_digit())
            .find(|digits| !digits.is_empty())?
            .parse::<usize>()
            .ok()
    };
    let setting = |name: &str| config.split_once(name).and_then(|(_, rest)| number(rest));
    Some(setting("MaxArraySize")?.min(setting("max_array_tasks").unwrap_or(usize::MAX)))
}

pub fn max_array() -> anyhow::Result<usize> {
    let limit = array_limit(&call("scontrol", ["show", "config"])?).filter(|&limit| limit > 0);
    limit.context("this Slurm cluster allows no job arrays")
}

impl Client {
    pub fn new(recording: &Path, options: Vec<OsString>) -> anyhow::Result<Self> {
        let max_array = max_array()?;
        let recording = recording
            .canonicalize()
            .with_context(|| format!("cannot find {}", recording.display()))?;
        let directory = create_subdirectory(&recording, SLURM_DIRECTORY)?;
        Ok(Self {
            recording,
            directory,
            options,
            max_array,
            silent_since: None,
            plans: 0,
        })
    }

    fn write(&self, name: &str, contents: &[u8]) -> anyhow::Result<PathBuf> {
        let path = self.directory.join(name);
        create_private(&path)?
            .write_all(contents)
            .with_context(|| format!("cannot write {}", path.display()))?;
        Ok(path)
    }

    /// The user's options come last, so they win.
    pub fn submit(
        &mut self,
        plan: &Plan,
        memory_bytes: u64,
        at_once: Option<usize>,
    ) -> anyhow::Result<JobId> {
        self.plans += 1;
        let name = format!("{}-{}", std::process::id(), self.plans);
        let script = self.write(&format!("{name}.sh"), SCRIPT.as_bytes())?;
        let plan_file = self.write(&format!("{name}.json"), &serde_json::to_vec(plan)?)?;
        let array = format!(
            "--array=0-{}{}",
            plan.tasks.len() - 1,
            at_once.map_or(String::new(), |jobs| format!("%{jobs}"))
        );
        let ours = [
            "--parsable",
            "--no-requeue",
            "--output=%A_%a.log",
            &array,
            &format!("--mem={}M", memory_bytes.div_ceil(1 << 20)),
        ];
        let mut arguments: Vec<OsString> = ours.map(OsString::from).into();
        arguments.extend([
            "--chdir".into(),
            self.directory.clone().into(),
            format!("--job-name={JOB_NAME}").into(),
        ]);
        arguments.extend(self.options.iter().cloned());
        let program = std::env::current_exe().context("cannot find tracefan's own path")?;
        arguments.extend([
            script.into(),
            program.into(),
            "task".into(),
            self.recording.clone().into(),
            plan_file.into(),
        ]);
        let answer = call("sbatch", arguments)?;
        answer
            .trim()
            .split(';')
            .next()
            .and_then(|id| id.parse().ok())
            .with_context(|| format!("sbatch answered {answer:?}"))
    }

    /// This user's arrays that may still run. `None` while the controller does not answer.
    pub fn queued(&mut self) -> anyhow::Result<Option<Vec<JobId>>> {
        // A task on a node that has died stays in the state "completing" until the node is back.
        let states = "--states=pending,configuring,running,suspended,stopped,resizing";
        match call(
            "squeue",
            ["--me", "--all", "--noheader", "--format=%F", states],
        ) {
            Ok(listing) => {
                self.silent_since = None;
                Ok(Some(
                    listing.split_whitespace().flat_map(str::parse).collect(),
                ))
            }
            Err(error)
                if self.silent_since.get_or_insert_with(Instant::now).elapsed() > MAX_SILENCE =>
            {
                Err(error)
            }
            Err(_) => Ok(None),
        }
    }

    pub fn cancel(&self, jobs: impl Iterator<Item = JobId>) {
        let jobs: Vec<_> = jobs.map(|job| job.to_string()).collect();
        if let Some(Err(error)) = (!jobs.is_empty()).then(|| call("scancel", &jobs)) {
            crate::output::tell(format_args!(
                "{error:#}; cancel these jobs yourself: {}",
                jobs.join(" ")
            ));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_lower_of_both_array_limits_holds() {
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
