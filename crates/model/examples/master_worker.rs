//! A master that feeds each other host of a platform one task at a time, written with actors.
//!
//! Usage: `master_worker PLATFORM.xml TASKS`

use std::error::Error;
use tracefan_model::{Platform, actor::Simulation};

fn main() -> Result<(), Box<dyn Error>> {
    let arguments: Vec<_> = std::env::args().skip(1).collect();
    let [platform, tasks] = &arguments[..] else {
        return Err("usage: master_worker PLATFORM.xml TASKS".into());
    };
    let platform = Platform::read(platform.as_ref())?;
    let tasks = tasks.parse::<usize>()?;
    let hosts: Vec<_> = platform.hosts().collect();
    let master = hosts[0];
    let workers = &hosts[1..];
    let simulation = Simulation::new(&platform);
    for (first, &worker) in workers.iter().enumerate() {
        let inbox = simulation.mailbox::<f64>(platform.name(worker));
        let share = (first..tasks).step_by(workers.len());
        let count = share.len();
        simulation.spawn("master", master, move |me| async move {
            for task in share {
                // Sizes vary by a fixed rule, so that other simulators can run the same tasks.
                let flops = 500 + task * 7919 % 1009;
                let bytes = 200 + task * 104_729 % 997;
                me.send(inbox, flops as f64 * 1e6, bytes as f64 * 500.0)
                    .await?;
            }
            Ok(())
        });
        simulation.spawn("worker", worker, move |me| async move {
            for _ in 0..count {
                me.compute(me.receive(inbox).await?).await?;
            }
            Ok(())
        });
    }
    println!("makespan {}", simulation.run()?.seconds);
    Ok(())
}
