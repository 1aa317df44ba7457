//! MPI on actors: point-to-point messages, collectives made of them, and SimGrid's
//! time-independent traces. Messages have a size but no content.
//!
//! ```
//! use tracefan_model::mpi::{self, Collective};
//! use tracefan_model::{Platform, actor::Simulation};
//!
//! let xml = r#"<platform version="4.1">
//!   <cluster id="c" prefix="n" suffix="" radical="0-3" speed="1Gf" bw="1Gbps" lat="50us"/>
//! </platform>"#;
//! let platform = Platform::parse(xml, "inline.xml".as_ref())?;
//! let simulation = Simulation::new(&platform);
//! mpi::launch(&simulation, platform.hosts(), async |me| {
//!     me.context().compute(1e9).await?;
//!     me.collective(&Collective::AllReduce { bytes: 8 }).await
//! });
//! assert!((1.002..1.005).contains(&simulation.run()?.seconds));
//! # Ok::<(), tracefan_model::Error>(())
//! ```

mod collective;
mod inbox;
mod rank;
mod replay;
mod settings;
mod syntax;
mod trace;

pub use collective::Collective;
pub use inbox::Status;
pub use rank::{Rank, Request, launch};
pub use replay::{Options, Outcome, replay};
pub(crate) use settings::Settings;
