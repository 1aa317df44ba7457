//! Tests of the model through its public interface, in one binary so that they link once.

mod actors;
mod admission;
mod agreement;
mod bad_input;
mod calibration;
mod checking;
mod config;
mod datacenter;
mod flows;
mod generate;
mod integration;
mod mpi;
mod placement;
mod platforms;
mod predict;
mod saved_files;
mod support;
mod views;
mod vms;
