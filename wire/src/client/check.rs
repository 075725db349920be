//! The limits, checked at the call so that one bad call cannot spoil a batch.

use super::Error;
use super::inbox::TABLE_ENTRY_BYTES_MAX;
use crate::limits::{
    BATCH_BYTES_MAX, COMMAND_BYTES_MAX, NAME_BYTES_MAX, RECORD_BYTES_MAX, RECORD_OVERHEAD_BYTES,
};

// A command that passes these checks fits in a batch of its own.
const _: () =
    assert!(COMMAND_BYTES_MAX + NAME_BYTES_MAX + 2 * TABLE_ENTRY_BYTES_MAX <= BATCH_BYTES_MAX);

#[inline]
pub(super) fn name(name: &[u8]) -> Result<(), Error> {
    match name.len() {
        1..=NAME_BYTES_MAX => Ok(()),
        0 => Err(Error::invalid(format!(
            "a name is empty; it must have 1 to {NAME_BYTES_MAX} bytes"
        ))),
        bytes => Err(too_large("name", bytes, NAME_BYTES_MAX)),
    }
}

/// Returns what a record or value takes up in a batch.
#[inline]
pub(super) fn item(what: &str, item: &[u8]) -> Result<usize, Error> {
    match item.len() {
        bytes @ ..=RECORD_BYTES_MAX => Ok(bytes + RECORD_OVERHEAD_BYTES),
        bytes => Err(too_large(what, bytes, RECORD_BYTES_MAX)),
    }
}

/// Runs the caller's iterator, outside any lock and no further than the limit. Returns the records
/// and what they take up in a batch.
pub(super) fn records<R: AsRef<[u8]>>(
    records: impl IntoIterator<Item = R>,
) -> Result<(Vec<R>, usize), Error> {
    let records = records.into_iter();
    let count_max = COMMAND_BYTES_MAX / RECORD_OVERHEAD_BYTES;
    let mut checked = Vec::with_capacity(records.size_hint().0.min(count_max));
    let mut bytes = 0;
    for record in records {
        bytes += item("record", record.as_ref())?;
        checked.push(record);
        if bytes > COMMAND_BYTES_MAX {
            return Err(Error::invalid(format!(
                "an atomic append's first {} records take {bytes} bytes, counting \
                 {RECORD_OVERHEAD_BYTES} more for each, which is over the limit of \
                 {COMMAND_BYTES_MAX}: split it",
                checked.len()
            )));
        }
    }
    Ok((checked, bytes))
}

/// Splits `HOST:PORT,HOST:PORT`.
pub(super) fn addresses(list: &str) -> Result<Vec<String>, Error> {
    let mut addresses: Vec<String> = Vec::new();
    for address in list.split(',').map(str::trim).filter(|a| !a.is_empty()) {
        if !is_address(address) {
            return Err(Error::invalid(format!(
                "the address {address:?} is not HOST:PORT, such as 127.0.0.1:7401"
            )));
        }
        if !addresses.iter().any(|earlier| earlier == address) {
            addresses.push(address.to_owned());
        }
    }
    if addresses.is_empty() {
        let message = "no address is given; name at least one node as HOST:PORT";
        return Err(Error::invalid(message.into()));
    }
    Ok(addresses)
}

/// An address that passes is safe to print as it is.
pub(super) fn is_address(address: &str) -> bool {
    address.rsplit_once(':').is_some_and(|(host, port)| {
        !host.is_empty()
            && host.bytes().all(|b| b.is_ascii_graphic() && b != b'/')
            && port.parse().is_ok_and(|port: u16| port > 0)
    })
}

#[cold]
fn too_large(what: &str, bytes: usize, limit: usize) -> Error {
    Error::invalid(format!(
        "a {what} of {bytes} bytes is over the limit of {limit}"
    ))
}
