//! `--analysis`, and the flags of all built-in analyses.

use crate::registry::{Entry, entries};
use clap::{
    Arg, ArgAction, ArgMatches, Args, Command, FromArgMatches,
    builder::{PossibleValue, PossibleValuesParser},
    parser::ValueSource,
};
use tracefan_job::{AnalysisError, Work};

const FLAG: &str = "analysis";
const TRACE: &str = "trace";
const NONE: &str = "none";

/// The analyses that a command line names.
#[derive(Clone)]
pub struct Choice {
    names: Vec<String>,
    flags: ArgMatches,
}

impl Choice {
    /// Even if it is `none`.
    pub fn names_any(&self) -> bool {
        !self.names.is_empty()
    }

    fn has(&self, name: &str) -> bool {
        self.names.iter().any(|it| it == name)
    }

    pub fn has_trace(&self) -> bool {
        self.has(TRACE)
    }

    pub fn trace_by_default(&mut self) {
        if !self.names_any() {
            self.names.push(TRACE.into());
        }
    }

    /// One of the analysis's flags that is given.
    fn given_flag(&self, entry: &Entry) -> Option<String> {
        let is_given = |flag: &&Arg| {
            self.flags.value_source(flag.get_id().as_str()) == Some(ValueSource::CommandLine)
        };
        let command = (entry.add_flags)(Command::new(""));
        let flag = command.get_arguments().find(is_given)?;
        flag.get_long().map(String::from)
    }

    /// Whether a flag of any analysis is given.
    pub fn has_options(&self) -> bool {
        entries().iter().any(|it| self.given_flag(it).is_some())
    }

    /// Without a filter. A flag of an analysis that is not named is an error.
    pub fn work(&self) -> Result<Work, AnalysisError> {
        let mut work = Work::new();
        if self.has_trace() {
            work = work.trace();
        }
        for entry in entries() {
            if self.has(entry.name) {
                work = (entry.add_work)(work, &self.flags)?;
            } else if let Some(flag) = self.given_flag(entry) {
                return Err(format!("--{flag} works only with --analysis {}", entry.name).into());
            }
        }
        Ok(work)
    }
}

fn add_options(mut command: Command) -> Command {
    for entry in entries() {
        command = (entry.add_flags)(command);
    }
    command
}

impl Args for Choice {
    fn augment_args(command: Command) -> Command {
        let about_trace =
            "Write every instruction and memory access into the recording's directory";
        let mut names = vec![PossibleValue::new(TRACE).help(about_trace)];
        for entry in entries() {
            names.push(PossibleValue::new(entry.name).help(entry.about));
        }
        names.push(PossibleValue::new(NONE).help("Only verify"));
        let flag = Arg::new(FLAG)
            .long(FLAG)
            .value_name("NAME")
            .action(ArgAction::Append)
            .value_parser(PossibleValuesParser::new(names))
            .help("What to compute while replaying (repeatable) [default: trace for run, none for replay]")
            .help_heading("Replay");
        add_options(command.arg(flag))
    }

    fn augment_args_for_update(command: Command) -> Command {
        Self::augment_args(command)
    }
}

impl FromArgMatches for Choice {
    fn from_arg_matches(flags: &ArgMatches) -> Result<Self, clap::Error> {
        let names = flags.get_many::<String>(FLAG).unwrap_or_default();
        Ok(Self {
            names: names.cloned().collect(),
            flags: flags.clone(),
        })
    }

    fn update_from_arg_matches(&mut self, flags: &ArgMatches) -> Result<(), clap::Error> {
        *self = Self::from_arg_matches(flags)?;
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn choice(line: &str) -> Choice {
        let command = Choice::augment_args(Command::new("").no_binary_name(true));
        Choice::from_arg_matches(&command.get_matches_from(line.split(' '))).unwrap()
    }

    fn work(line: &str) -> String {
        choice(line).work().unwrap().to_string()
    }

    #[test]
    fn flags_that_give_the_same_results_are_the_same_work() {
        assert_eq!(
            work("--analysis mix --analysis cache --analysis mix"),
            work("--analysis none --analysis cache --analysis mix --warm-up 0 --cache l2=1M:16")
        );
    }

    #[test]
    fn a_flag_of_another_analysis_is_refused() {
        let error = choice("--analysis mix --warm-up full").work().unwrap_err();
        assert_eq!(
            error.to_string(),
            "--warm-up works only with --analysis cache"
        );
    }

    #[test]
    fn each_flag_changes_the_work_and_is_read_back() {
        for flag in [
            "--analysis mix",
            "--cache l3=none",
            "--warm-up 7",
            "--warm-up full",
        ] {
            let changed = work(&format!("--analysis cache {flag}"));
            assert_ne!(changed, work("--analysis cache"));
            assert_eq!(work(&changed), changed);
        }
    }

    #[test]
    fn a_default_is_no_given_option() {
        assert!(!choice("--analysis cache").has_options());
        assert!(choice("--warm-up 7").has_options());
    }
}
