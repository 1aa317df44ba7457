//! Adds up the capacity and the load of every link, host and disk over a slice of time.

use super::Engine;
use super::solver::ConstraintId;
use crate::platform::HostId;
use crate::view::{Load, Usage};
use std::ops::Range;

pub struct Meter {
    slice: Range<f64>,
    /// By constraint. Those of VMs come later, and have none.
    gauges: Vec<Gauge>,
    /// The constraints that may have changed at the present date.
    pub touched: Vec<ConstraintId>,
}

#[derive(Clone, Copy, Default)]
struct Gauge {
    since: f64,
    present: Load,
    /// Over time, as far as it lies in the slice.
    integral: Load,
}

impl Gauge {
    fn advance(&mut self, now: f64, slice: &Range<f64>) {
        let seconds = (now.min(slice.end) - self.since.max(slice.start)).max(0.0);
        self.integral.capacity += self.present.capacity * seconds;
        self.integral.used += self.present.used * seconds;
        self.since = now;
    }
}

impl Engine {
    /// Starts to measure. The slice may be open-ended. Call it before any VM is made.
    pub fn start_meter(&mut self, slice: Range<f64>) {
        for host in 0..self.hosts.len() as u32 {
            self.stop_integrating(HostId(host));
        }
        let count = self.solver.constraints();
        self.meter = Some(Meter {
            slice,
            gauges: vec![Gauge::default(); count],
            touched: (0..count as u32).collect(),
        });
    }

    /// Notes what has changed at the present date.
    pub(super) fn read_meter(&mut self) {
        let Some(meter) = &mut self.meter else { return };
        meter.touched.sort_unstable();
        meter.touched.dedup();
        for constraint in meter.touched.drain(..) {
            if let Some(gauge) = meter.gauges.get_mut(constraint as usize) {
                gauge.advance(self.now, &meter.slice);
                gauge.present = Load {
                    capacity: self.solver.capacity(constraint),
                    used: self.solver.load(constraint),
                };
            }
        }
    }

    /// The means over the slice, up to the present date. `None` if nothing was being measured.
    pub fn finish_meter(&mut self) -> Option<Usage> {
        let Meter { slice, gauges, .. } = self.meter.take()?;
        let slice = slice.start..slice.end.min(self.now).max(slice.start);
        let mean = |constraint: ConstraintId| {
            let mut gauge = gauges[constraint as usize];
            gauge.advance(self.now, &slice);
            match slice.end - slice.start {
                0.0 => Load {
                    capacity: self.solver.capacity(constraint),
                    used: 0.0,
                },
                seconds => Load {
                    capacity: gauge.integral.capacity / seconds,
                    used: gauge.integral.used / seconds,
                },
            }
        };
        Some(Usage {
            platform: self.platform.clone(),
            links: (0..self.links.len() as u32).map(mean).collect(),
            hosts: self
                .hosts
                .iter()
                .map(|host| mean(host.constraint))
                .collect(),
            disks: self
                .disks
                .iter()
                .map(|disk| [disk.read, disk.write].map(mean))
                .collect(),
            slice,
        })
    }
}
