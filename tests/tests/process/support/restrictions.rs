//! What a container or a tight `ulimit` denies a command.

use std::os::unix::process::CommandExt;

use rustix::process::{Resource, Rlimit, setrlimit};

use super::Rota;

impl Rota {
    /// Lowers one of the child's limits, as `ulimit` does.
    #[allow(unsafe_code)]
    pub fn limit(mut self, resource: Resource, limit: u64) -> Self {
        let (current, maximum) = (Some(limit), Some(limit));
        let lower = move || Ok(setrlimit(resource, Rlimit { current, maximum })?);
        // SAFETY: `lower` makes one system call. It takes no lock and allocates nothing.
        unsafe { self.command.pre_exec(lower) };
        self
    }

    /// Makes `io_uring_setup` fail in the child, as a container's seccomp filter does.
    pub fn without_io_uring(self, errno: i32) -> Self {
        self.failing(libc::SYS_io_uring_setup, None, errno)
    }

    /// Makes only the registration of buffers fail, as a shortage of locked memory does.
    pub fn without_registered_buffers(self) -> Self {
        const REGISTER_BUFFERS: u32 = 0;
        self.failing(
            libc::SYS_io_uring_register,
            Some(REGISTER_BUFFERS),
            libc::ENOMEM,
        )
    }

    /// Makes a system call fail in the child: always, or when it has this second argument.
    #[allow(unsafe_code)]
    fn failing(mut self, call: libc::c_long, second: Option<u32>, errno: i32) -> Self {
        use libc::{BPF_ABS, BPF_JEQ, BPF_JMP, BPF_K, BPF_LD, BPF_RET, BPF_W};
        let step = |code: u32, jf, k| libc::sock_filter {
            code: code as u16,
            jt: 0,
            jf,
            k,
        };
        let low_half = if cfg!(target_endian = "big") { 4 } else { 0 };
        let second_at = std::mem::offset_of!(libc::seccomp_data, args) + 8 + low_half;
        let mut steps = [
            step(BPF_LD | BPF_W | BPF_ABS, 0, 0),
            step(BPF_JMP | BPF_JEQ | BPF_K, 3, call as u32),
            step(BPF_LD | BPF_W | BPF_ABS, 0, second_at as u32),
            step(
                BPF_JMP | BPF_JEQ | BPF_K,
                second.is_some().into(),
                second.unwrap_or(0),
            ),
            step(BPF_RET | BPF_K, 0, libc::SECCOMP_RET_ERRNO | errno as u32),
            step(BPF_RET | BPF_K, 0, libc::SECCOMP_RET_ALLOW),
        ];
        let install = move || {
            let program = libc::sock_fprog {
                len: steps.len() as u16,
                filter: steps.as_mut_ptr(),
            };
            let (on, unused): (libc::c_ulong, libc::c_ulong) = (1, 0);
            let mode = libc::c_ulong::from(libc::SECCOMP_MODE_FILTER);
            // SAFETY: the kernel copies `program` and its steps, which outlive the call.
            let failed = unsafe {
                libc::prctl(libc::PR_SET_NO_NEW_PRIVS, on, unused, unused, unused) != 0
                    || libc::prctl(libc::PR_SET_SECCOMP, mode, &raw const program) != 0
            };
            match failed {
                true => Err(std::io::Error::last_os_error()),
                false => Ok(()),
            }
        };
        // SAFETY: `install` makes two system calls. It takes no lock and allocates nothing.
        unsafe { self.command.pre_exec(install) };
        self
    }
}
