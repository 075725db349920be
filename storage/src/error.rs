//! Why a log cannot be opened, written or read.

use std::io;
use std::path::PathBuf;
use std::sync::Arc;

use crate::config::SEGMENT_BYTES;
use crate::layout::FORMAT_VERSION;

/// An old backup would be as bad as the damage: the node would forget what it has promised since.
const AFTER_LOSS: &str = "this node may have lost what it acknowledged, so keep it stopped, check \
                          its disk and leave its files as they are; the other nodes serve while \
                          they are a majority";

/// Bytes that were durable, and have changed or are gone. A peer may have them.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{path:?} is damaged at byte {offset}: {problem}")]
#[non_exhaustive]
pub struct Damage {
    /// The file.
    pub path: PathBuf,
    /// Where the header, group, page or records that are damaged start.
    pub offset: u64,
    /// What is wrong.
    pub problem: String,
}

/// A failure of storage. Its message names the file, and says what to do.
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum StorageError {
    /// The operating system refused an operation.
    #[error("{path:?}: cannot {action}: {cause}{}", io_advice(.cause))]
    Io {
        /// The file or directory.
        path: PathBuf,
        /// What was tried.
        action: String,
        /// The refusal.
        cause: Arc<io::Error>,
    },
    /// The kernel gives this process no ring.
    #[error("cannot set up io_uring: {cause}; {}", ring_advice(.cause))]
    Ring {
        /// The refusal.
        cause: Arc<io::Error>,
    },
    /// Another process is using the directory.
    #[error(
        "{directory:?} is in use by {}; stop it, or choose another directory",
        .holder.map_or("another process".into(), |pid| format!("process {pid}"))
    )]
    Locked {
        /// The directory.
        directory: PathBuf,
        /// The holder's process id, if it could be found.
        holder: Option<u32>,
    },
    /// The directory holds no log.
    #[error("{0:?} holds no log; check the path, or prepare a new node with `rota init`")]
    NotFormatted(PathBuf),
    /// Formatting would overwrite a log.
    #[error("{0:?} already holds a log; choose an empty directory")]
    AlreadyFormatted(PathBuf),
    /// The segment size is out of range.
    #[error("a segment cannot have {0} bytes; choose a size in {SEGMENT_BYTES:?}")]
    SegmentSize(u64),
    /// A sound file is in the wrong place.
    #[error(
        "{path:?} belongs to {what} {found}, not {what} {expected}; check the path, and that no \
         files were moved or copied here"
    )]
    Foreign {
        /// The file.
        path: PathBuf,
        /// What differs: `cluster`, `node`, `shard` or `segment`.
        what: &'static str,
        /// What the file says.
        found: u64,
        /// What it should say.
        expected: u64,
    },
    /// Another release wrote the file.
    #[error(
        "{path:?} has format version {version}, and this release reads version {FORMAT_VERSION}; \
         run the release that wrote it, or a newer one"
    )]
    Version {
        /// The file.
        path: PathBuf,
        /// Its version.
        version: u16,
    },
    /// Bytes that were durable have changed, or are gone.
    #[error("{0}; {AFTER_LOSS}")]
    Damaged(#[from] Damage),
    /// Neither copy of the promises can be trusted.
    #[error("{directory:?}: promises.0 and promises.1 are both {problem}; {AFTER_LOSS}")]
    PromisesLost {
        /// The directory.
        directory: PathBuf,
        /// What is wrong with them.
        problem: &'static str,
    },
}

impl StorageError {
    pub(crate) fn errno(&self) -> Option<i32> {
        match self {
            Self::Io { cause, .. } => cause.raw_os_error(),
            _ => None,
        }
    }

    pub(crate) fn is_no_space(&self) -> bool {
        matches!(self.errno(), Some(libc::ENOSPC | libc::EDQUOT))
    }

    pub(crate) fn io(
        path: impl Into<PathBuf>,
        action: impl Into<String>,
        cause: impl Into<io::Error>,
    ) -> Self {
        Self::Io {
            path: path.into(),
            action: action.into(),
            cause: Arc::new(cause.into()),
        }
    }
}

fn io_advice(cause: &io::Error) -> &'static str {
    match cause.raw_os_error() {
        Some(libc::ENOSPC | libc::EDQUOT) => "; trim streams, or free some space",
        Some(libc::EACCES | libc::EPERM) => "; run as the user who owns the directory",
        Some(libc::EMFILE) => "; raise the limit on open files (`ulimit -n`)",
        Some(libc::EIO | libc::EROFS) => "; check the disk, and the kernel's log (`dmesg`)",
        _ => "",
    }
}

fn ring_advice(cause: &io::Error) -> &'static str {
    match cause.raw_os_error() {
        Some(libc::EPERM | libc::EACCES) => {
            "it is probably blocked. In Docker, use a seccomp profile that allows io_uring_setup, \
             io_uring_enter and io_uring_register (or `--security-opt seccomp=unconfined`); on \
             the host, set `sysctl kernel.io_uring_disabled=0`"
        }
        Some(libc::ENOMEM) => {
            "this user is probably short of locked memory. Raise `ulimit -l` (LimitMEMLOCK in \
             systemd, `--ulimit memlock=-1` in Docker), or run fewer shards"
        }
        Some(libc::EMFILE) => "raise the limit on open files (`ulimit -n`)",
        _ => {
            "the kernel probably lacks it, or a seccomp filter (Docker, gVisor) hides it. Use \
             Linux 5.11 or later, built with CONFIG_IO_URING, and allow the io_uring system calls"
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_refused_ring_names_its_cure() {
        for (errno, cure) in [
            (libc::EPERM, "seccomp"),
            (libc::EPERM, "kernel.io_uring_disabled"),
            (libc::ENOSYS, "Linux 5.11"),
            (libc::ENOMEM, "ulimit -l"),
        ] {
            let cause = Arc::new(io::Error::from_raw_os_error(errno));
            let message = StorageError::Ring { cause }.to_string();
            assert!(message.contains(cure), "{message}");
        }
    }
}
