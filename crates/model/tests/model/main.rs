//! Tests of the model through its public interface, in one binary so that they link once.

mod actors;
mod admission;
mod agreement;
mod bad_input;
mod datacenter;
mod flows;
mod integration;
mod placement;
mod predict;
mod saved_files;
mod support;
mod vms;
