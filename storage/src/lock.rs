//! One process for each data directory.

use std::fs::{self, File, TryLockError};
use std::io::Write;
use std::path::Path;

use crate::StorageError;

/// The sole right to use a directory. It ends when this is dropped or the process dies, so there
/// is never a stale lock to remove.
#[derive(Debug)]
pub struct DirectoryLock {
    file: File,
}

impl DirectoryLock {
    /// Locks the file `lock` in the directory, which must exist. It does not wait for a holder.
    pub fn acquire(directory: &Path) -> Result<Self, StorageError> {
        let path = directory.join("lock");
        let mut file = File::options()
            .append(true)
            .create(true)
            .open(&path)
            .map_err(|cause| StorageError::io(&path, "open the lock", cause))?;
        match file.try_lock() {
            Ok(()) => {}
            Err(TryLockError::WouldBlock) => {
                let text = fs::read_to_string(&path).unwrap_or_default();
                return Err(StorageError::Locked {
                    directory: directory.into(),
                    holder: text.trim().parse().ok(),
                });
            }
            Err(TryLockError::Error(cause)) => return Err(StorageError::io(path, "lock", cause)),
        }
        // The id only improves a message, so a full disk must not keep the node from starting.
        let id = format!("{}\n", std::process::id());
        let _ = file.set_len(0).and_then(|()| file.write_all(id.as_bytes()));
        Ok(Self { file })
    }
}

impl Drop for DirectoryLock {
    fn drop(&mut self) {
        // Closing is not enough while a child that has forked still shares the descriptor.
        let _ = self.file.unlock();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_second_locker_is_told_who_holds_it() {
        let directory = tempfile::tempdir().unwrap();
        fs::write(directory.path().join("lock"), "4194304999\n").unwrap();
        let held = DirectoryLock::acquire(directory.path()).unwrap();

        let message = DirectoryLock::acquire(directory.path())
            .unwrap_err()
            .to_string();
        let expected = format!(
            "{:?} is in use by process {};",
            directory.path(),
            std::process::id()
        );
        assert!(message.starts_with(&expected), "{message}");

        drop(held);
        DirectoryLock::acquire(directory.path()).unwrap();
    }
}
