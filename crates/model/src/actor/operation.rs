//! Operations under way: await them, test them, or give them a timeout.

use super::{Context, Shared, kernel::Task};
use crate::error::Failure;
use std::task::{self, Poll};
use std::{any::Any, future::poll_fn, marker::PhantomData, pin::Pin};

/// An operation that has started. Awaiting it gives its result; dropping it cancels it.
#[must_use = "dropping an operation cancels it"]
pub struct Operation<T> {
    kernel: Shared,
    slot: usize,
    result: PhantomData<fn() -> T>,
}

impl<T: 'static> Operation<T> {
    pub(super) fn new(kernel: &Shared, slot: usize) -> Self {
        Self {
            kernel: kernel.clone(),
            slot,
            result: PhantomData,
        }
    }

    /// Whether it has finished or failed, so that awaiting it takes no time.
    pub fn is_done(&self) -> bool {
        let mut kernel = self.kernel.borrow_mut();
        kernel.touch_operation(self.slot);
        kernel.slots[self.slot].result.is_some()
    }

    /// As [`Self::is_done`], and has the running actor woken when that changes.
    fn watch(&self) -> bool {
        let mut kernel = self.kernel.borrow_mut();
        kernel.touch_operation(self.slot);
        kernel.slots[self.slot].waiter = Some(kernel.current);
        kernel.slots[self.slot].result.is_some()
    }

    /// Waits at most `seconds`; then the operation fails with [`Failure::Timeout`], on both sides.
    pub async fn timeout(self, seconds: f64) -> Result<T, Failure> {
        let actor = self.kernel.borrow().current;
        let alarm = Context {
            kernel: self.kernel.clone(),
            actor,
        }
        .sleep(seconds);
        poll_fn(|_| {
            if self.watch() || alarm.watch() {
                Poll::Ready(())
            } else {
                Poll::Pending
            }
        })
        .await;
        self.kernel
            .borrow_mut()
            .conclude(self.slot, Err(Failure::Timeout));
        self.await
    }
}

/// Waits until one of the operations is done, and returns its index. `None` if there are none.
pub async fn wait_any<T: 'static>(operations: &[Operation<T>]) -> Option<usize> {
    poll_fn(|_| match operations.iter().position(Operation::watch) {
        None if !operations.is_empty() => Poll::Pending,
        found => Poll::Ready(found),
    })
    .await
}

impl<T: 'static> Future for Operation<T> {
    type Output = Result<T, Failure>;

    fn poll(self: Pin<&mut Self>, _: &mut task::Context) -> Poll<Self::Output> {
        self.watch();
        let slot = &mut self.kernel.borrow_mut().slots[self.slot];
        let Some(result) = slot.result else {
            return Poll::Pending;
        };
        Poll::Ready(result.map(|()| {
            let has_value = matches!(slot.task, Task::Receive { .. } | Task::Migrate(_));
            let value: Box<dyn Any> = slot
                .value
                .take_if(|_| has_value)
                .unwrap_or_else(|| Box::new(()));
            *value.downcast().expect("an operation is awaited once")
        }))
    }
}

impl<T> Drop for Operation<T> {
    fn drop(&mut self) {
        let mut kernel = self.kernel.borrow_mut();
        kernel.conclude(self.slot, Err(Failure::Cancelled));
        kernel.release(self.slot);
    }
}
