//! The cluster model. It knows no guest.

pub mod schedule;
