//! The native part of the Python client. It carries encoded gRPC messages, to a remote node or to a node in this
//! process. Retries, failover and all the types that applications see stay in the package `ordino`.
//!
//! # Invariants
//!
//! 1. No thread of Tokio's calls into Python, so the interpreter can exit at any time.
//! 2. Work that has to wait runs in a task of its own, which needs no particular Python thread. A busy Python thread
//!    therefore holds up no other caller.
//! 3. A process never uses or drops what it has inherited through a fork.

mod call;
mod direct;
mod embedded;
mod remote;
mod runtime;
mod stream;
mod waking;

use pyo3::prelude::*;
use pyo3::types::IntoPyDict;

/// The native part of the package `ordino`. It is not a public API.
#[pymodule]
fn ordino_native(module: &Bound<PyModule>) -> PyResult<()> {
    let py = module.py();
    module.add("Failure", py.get_type::<stream::Failure>())?;
    module.add("Forked", py.get_type::<runtime::Forked>())?;
    module.add_class::<embedded::Embedded>()?;
    module.add_class::<remote::Remote>()?;
    module.add_class::<stream::Stream>()?;
    module.add_class::<waking::Mailbox>()?;
    let hook = [("after_in_child", wrap_pyfunction!(runtime::note_fork, module)?)];
    py.import("os")?.call_method("register_at_fork", (), Some(&hook.into_py_dict(py)?)).map(drop)
}
