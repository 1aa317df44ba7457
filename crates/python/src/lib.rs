//! `tracefan._native`, on which the Python package in `python/tracefan` stands.
//!
//! A thread reads the execution (`reader`) and turns each chunk into columns (`columns`). Python takes those over
//! as NumPy arrays, without a copy (`stream`).
//!
//! It knows nothing of Arrow or of the command line. This crate is internal to tracefan and promises no stable
//! interface.

#![forbid(unsafe_code)]

mod columns;
mod names;
mod reader;
mod recording;
mod request;
mod stream;

use pyo3::{create_exception, exceptions::PyException, prelude::*};

create_exception!(
    tracefan,
    Error,
    PyException,
    "A recording cannot be read, does not verify, or lacks what was asked for."
);

fn failed(cause: impl ToString) -> PyErr {
    Error::new_err(cause.to_string())
}

#[pymodule]
fn _native(module: &Bound<PyModule>) -> PyResult<()> {
    module.add("VERSION", env!("CARGO_PKG_VERSION"))?;
    module.add("Error", module.py().get_type::<Error>())?;
    module.add_class::<recording::Recording>()?;
    module.add_class::<stream::Stream>()
}
