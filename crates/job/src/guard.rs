//! Keeps an analysis that fails or crashes from taking the others down.

use std::panic::{AssertUnwindSafe, catch_unwind};
use tracefan_replay::AnalysisError;

/// Why the first of an interval's analyses to fail did so.
#[derive(Default)]
pub struct Guard(pub Option<String>);

impl Guard {
    /// Does `work` for the analysis `name`, and gives `None` if that fails.
    pub fn attempt<T>(
        &mut self,
        name: &str,
        work: impl FnOnce() -> Result<T, AnalysisError>,
    ) -> Option<T> {
        let outcome = catch_unwind(AssertUnwindSafe(work)).unwrap_or_else(|panic| {
            let message = panic.downcast_ref::<String>().map(String::as_str);
            let message = message
                .or(panic.downcast_ref::<&str>().copied())
                .unwrap_or("no message");
            Err(format!("{name} crashed: {message}").into())
        });
        if let Err(error) = &outcome {
            self.0.get_or_insert_with(|| error.to_string());
        }
        outcome.ok()
    }

    /// Switches a fork off for the rest of its interval if `work` fails.
    pub fn drive<A>(
        &mut self,
        name: &str,
        fork: &mut Option<A>,
        work: impl FnOnce(&mut A) -> Result<(), AnalysisError>,
    ) {
        if let Some(analysis) = fork
            && self.attempt(name, || work(analysis)).is_none()
        {
            *fork = None;
        }
    }

    pub fn verdict(&self) -> Result<(), AnalysisError> {
        self.0
            .as_deref()
            .map_or(Ok(()), |reason| Err(reason.into()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_fork_that_crashes_is_switched_off_and_the_other_goes_on() {
        let mut guard = Guard::default();
        let mut fragile = Some(0);
        let mut sound = Some(0);
        for _ in 0..3 {
            for (name, fork) in [("fragile", &mut fragile), ("sound", &mut sound)] {
                guard.drive(name, fork, |batches| {
                    *batches += 1;
                    assert!(name == "sound" || *batches < 2, "on purpose");
                    Ok(())
                });
            }
        }
        assert_eq!((fragile, sound), (None, Some(3)));
        assert_eq!(
            guard.verdict().unwrap_err().to_string(),
            "fragile crashed: on purpose"
        );
    }
}
