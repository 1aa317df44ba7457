//! Which analyses run, and with what options.

use super::options::{self, CacheArguments, FilterArguments};
use crate::output::printable;
use clap::{Parser, ValueEnum};
use tracefan_analyses::cache::FULL_WARM_UP;
use tracefan_replay::{Filter, Window};

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum Name {
    /// Write every instruction and memory access into the recording's directory
    Trace,
    /// Count instructions by kind
    Mix,
    /// Count instructions by process and function, and write them as folded stacks for a flame graph
    Profile,
    /// Count system calls and their instructions
    Syscalls,
    /// Simulate caches and TLBs
    Cache,
    /// Count the pages that each interval reads and writes
    WorkingSets,
    /// Only verify
    None,
}

#[derive(Clone, Default, PartialEq, clap::Args)]
#[group(id = "analysing")]
pub struct Arguments {
    /// What to compute while replaying (repeatable) [default: trace for run, none for replay]
    #[arg(long, value_enum, value_name = "NAME", help_heading = "Replay")]
    pub analysis: Vec<Name>,
    #[command(flatten)]
    filter: FilterArguments,
    /// What `--instructions` comes to, once they are counted
    #[arg(long, hide = true)]
    pub window: Option<Window>,
    #[command(flatten)]
    pub cache: CacheArguments,
    /// How many instructions at the start of each interval are simulated in order, on warm caches; `full` is
    /// exact and runs on one core [default: 10M]
    #[arg(long, value_name = "N|full", value_parser = options::warm_up, help_heading = "Caches")]
    pub warm_up: Option<u64>,
}

impl Arguments {
    pub fn wants(&self, name: Name) -> bool {
        self.analysis.contains(&name)
    }

    /// Only the trace has a use for values.
    pub fn filter(&self) -> Filter {
        let filter = self.filter.filter();
        Filter {
            window: self.window,
            values: filter.values && self.wants(Name::Trace),
            ..filter
        }
    }

    pub fn check(&self) -> anyhow::Result<()> {
        anyhow::ensure!(
            self.filter().values == self.filter.filter().values,
            "--values needs --analysis trace"
        );
        Ok(())
    }

    /// Whether all that a replay makes is in the trace.
    pub fn leave_only_traces(&self) -> bool {
        self.analysis
            .iter()
            .all(|name| matches!(name, Name::Trace | Name::None))
    }

    /// The flags that give these results, in one fixed form and with the defaults spelled out. They carry the
    /// options to tasks, and are the key of stored results, so each option that changes a result belongs here.
    pub fn words(&self) -> Vec<String> {
        let Self {
            analysis,
            filter,
            window,
            cache,
            warm_up,
        } = self;
        let names = Name::value_variants()
            .iter()
            .filter(|&name| *name != Name::None && analysis.contains(name));
        let mut words: Vec<_> = names.map(|name| options::word("analysis", name)).collect();
        if words.is_empty() {
            return vec![options::word("analysis", &Name::None)];
        }
        words.extend(
            filter
                .words()
                .chain(window.map(|window| format!("--window={window}"))),
        );
        if self.wants(Name::Cache) {
            words.push(format!("--cache={}", cache.config()));
            words.push(match warm_up.unwrap_or(options::WARM_UP) {
                FULL_WARM_UP => "--warm-up=full".into(),
                instructions => format!("--warm-up={instructions}"),
            });
        }
        words
    }

    /// The reverse of [`Self::words`].
    pub fn from_words(words: &[String]) -> anyhow::Result<Self> {
        #[derive(Parser)]
        #[command(no_binary_name = true)]
        struct Words {
            #[command(flatten)]
            arguments: Arguments,
        }
        let parsed = Words::try_parse_from(words).ok().map(|it| it.arguments);
        parsed
            .filter(|arguments| arguments.words() == words)
            .ok_or_else(|| {
                anyhow::anyhow!(
                    "the options `{}` are from another version of tracefan",
                    printable(&words.join(" "))
                )
            })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn words(line: &str) -> Vec<String> {
        let command =
            <Arguments as clap::Args>::augment_args(clap::Command::new("").no_binary_name(true));
        let matches = command.get_matches_from(line.split(' '));
        <Arguments as clap::FromArgMatches>::from_arg_matches(&matches)
            .unwrap()
            .words()
    }

    #[test]
    fn options_that_give_the_same_results_have_the_same_words() {
        assert_eq!(
            words("--analysis mix --analysis cache --analysis mix"),
            words("--analysis none --analysis cache --analysis mix --warm-up 10M --cache l2=1M:16")
        );
        assert_eq!(
            words("--analysis mix"),
            words("--analysis mix --warm-up full")
        );
    }

    #[test]
    fn each_option_changes_the_words_and_is_read_back() {
        let options = [
            "--analysis mix",
            "--only user",
            "--values",
            "--window 0,5,9,1,2,3,4",
            "--process=--a=b",
            "--cache l3=none",
            "--warm-up 7",
            "--warm-up full",
        ];
        for option in options {
            let changed = words(&format!("--analysis cache {option}"));
            assert_ne!(changed, words("--analysis cache"));
            assert_eq!(Arguments::from_words(&changed).unwrap().words(), changed);
        }
        assert!(Arguments::from_words(&["--help".into()]).is_err());
    }
}
