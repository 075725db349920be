//! The client against mock nodes on loopback.

mod calls;
mod faults;
mod mock;
mod space;

use rota_wire::{ErrorKind, Pending};

/// Checks how a call fails, and whether its outcome is unknown.
#[track_caller]
fn assert_fails<T: std::fmt::Debug>(call: Pending<T>, kind: ErrorKind, unknown: bool, says: &str) {
    let error = call.wait().unwrap_err();
    let verdict = (error.kind(), error.outcome_unknown());
    assert_eq!(verdict, (kind, unknown), "{error}");
    assert!(error.to_string().contains(says), "{error}");
}
