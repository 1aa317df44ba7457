//! Keeps an analysis that fails or crashes from taking the others down.

use tracefan_replay::{AnalysisError, catch_panic};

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
        let crashed = |message| Err(format!("{name} crashed: {message}").into());
        let outcome = catch_panic(work).unwrap_or_else(crashed);
        if let Err(error) = &outcome {
            self.0.get_or_insert_with(|| error.to_string());
        }
        outcome.ok()
    }

    /// Switches an observer off for the rest of its interval if `work` fails.
    pub fn drive<A>(
        &mut self,
        name: &str,
        observer: &mut Option<A>,
        work: impl FnOnce(&mut A) -> Result<(), AnalysisError>,
    ) {
        if let Some(analysis) = observer
            && self.attempt(name, || work(analysis)).is_none()
        {
            *observer = None;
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
    fn an_observer_that_crashes_is_switched_off_and_the_other_goes_on() {
        let mut guard = Guard::default();
        let mut fragile = Some(0);
        let mut sound = Some(0);
        for _ in 0..3 {
            for (name, observer) in [("fragile", &mut fragile), ("sound", &mut sound)] {
                guard.drive(name, observer, |batches| {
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
