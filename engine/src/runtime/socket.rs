//! A connected socket in an executor's care, with or without TLS.

use std::future::poll_fn;
use std::io::{self, IoSlice, Read, Write};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use rota_wire::protocol::Tunnel;
use rustix::net::{RecvFlags, SendAncillaryBuffer, SendFlags, recv, sendmsg, sockopt};

use super::reactor::{Alarm, Source};
use crate::meter;

const HANDSHAKE_TIME_MAX: Duration = Duration::from_secs(3);

/// How long a connection that has said its last waits for the other end to close first.
pub(super) const PARTING_TIME: Duration = Duration::from_secs(3);

/// An idle connection whose other end has vanished is closed after four of these.
const KEEPALIVE: Duration = Duration::from_secs(15);

pub(super) fn keep_alive(socket: &impl AsFd) -> io::Result<()> {
    sockopt::set_socket_keepalive(socket, true)?;
    sockopt::set_tcp_keepidle(socket, KEEPALIVE)?;
    sockopt::set_tcp_keepintvl(socket, KEEPALIVE)?;
    Ok(sockopt::set_tcp_keepcnt(socket, 3)?)
}

pub(super) struct Socket {
    stream: Source,
    tunnel: Option<Box<Tunnel>>,
}

impl Socket {
    pub fn adopt(socket: std::net::TcpStream) -> io::Result<Self> {
        socket.set_nodelay(true)?;
        Ok(Self {
            stream: Source::socket(socket.into())?,
            tunnel: None,
        })
    }

    /// Goes through the handshake, unless the node is `stopping` first. All later bytes are encrypted.
    pub async fn secure(
        &mut self,
        mut tunnel: Tunnel,
        stopping: impl Fn() -> bool,
    ) -> io::Result<()> {
        let (deadline, mut alarm) = (Instant::now() + HANDSHAKE_TIME_MAX, Alarm::new());
        poll_fn(|cx| {
            if stopping() || Instant::now() >= deadline {
                return Poll::Ready(Err(io::ErrorKind::TimedOut.into()));
            }
            alarm.set(cx, Instant::now() + HANDSHAKE_TIME_MAX / 30);
            polled(tunnel.handshake(&mut Waking(&self.stream, cx)))
        })
        .await?;
        self.tunnel = Some(Box::new(tunnel));
        Ok(())
    }

    pub fn poll_read(&mut self, cx: &mut Context<'_>, into: &mut [u8]) -> Poll<io::Result<usize>> {
        let mut stream = Waking(&self.stream, cx);
        polled(match &mut self.tunnel {
            Some(tunnel) => tunnel.read(&mut stream, into),
            None => stream.read(into),
        })
    }

    /// Under TLS the count may be that of an earlier, longer offer of the same bytes.
    pub fn poll_write(&mut self, cx: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        let mut stream = Waking(&self.stream, cx);
        polled(match &mut self.tunnel {
            Some(tunnel) => tunnel.write(&mut stream, &[IoSlice::new(bytes)]),
            None => stream.write(bytes),
        })
    }

    /// Writes what the socket takes at once, and says how much that was and whether it is full.
    pub fn send(&mut self, slices: &[IoSlice<'_>]) -> io::Result<(usize, bool)> {
        let mut stream = AtOnce(self.stream.as_fd());
        let sent = match &mut self.tunnel {
            Some(tunnel) => tunnel
                .write(&mut stream, slices)
                .map(|bytes| (bytes, false)),
            None => (stream.write_vectored(slices))
                .map(|bytes| (bytes, bytes < slices.iter().map(|slice| slice.len()).sum())),
        };
        match polled(sent) {
            Poll::Ready(sent) => sent,
            Poll::Pending => Ok((0, true)),
        }
    }

    /// Makes the socket full while it holds `bytes` that it has not sent, if the kernel can.
    #[allow(unsafe_code)]
    pub fn limit_unsent(&self, bytes: libc::c_int) {
        let (level, name) = (libc::IPPROTO_TCP, libc::TCP_NOTSENT_LOWAT);
        let (value, length) = (&raw const bytes, size_of_val(&bytes) as libc::socklen_t);
        // SAFETY: the kernel reads `length` bytes at `value`, which outlives the call.
        unsafe { libc::setsockopt(self.as_fd().as_raw_fd(), level, name, value.cast(), length) };
    }

    /// How much was written that the other end has not acknowledged; 0 if the kernel does not say.
    #[allow(unsafe_code)]
    pub fn unacknowledged_bytes(&self) -> u64 {
        let mut bytes: libc::c_int = 0;
        // SAFETY: this request writes one `int`, and `bytes` outlives the call.
        unsafe { libc::ioctl(self.as_fd().as_raw_fd(), libc::TIOCOUTQ, &raw mut bytes) };
        bytes.try_into().unwrap_or_default()
    }
}

impl AsFd for Socket {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.stream.as_fd()
    }
}

fn polled<T>(result: io::Result<T>) -> Poll<io::Result<T>> {
    match result {
        Err(error) if error.kind() == io::ErrorKind::WouldBlock => Poll::Pending,
        result => Poll::Ready(result),
    }
}

/// A stream whose `WouldBlock` means that the task will be woken.
struct Waking<'a, 'c>(&'a Source, &'a Context<'c>);

fn would_block(result: &io::Result<usize>) -> bool {
    matches!(result, Err(error) if error.kind() == io::ErrorKind::WouldBlock)
}

impl Read for Waking<'_, '_> {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        let Self(source, cx) = *self;
        if source.poll_readable(cx).is_pending() {
            return Err(io::ErrorKind::WouldBlock.into());
        }
        let read = meter::in_kernel(|| Ok(recv(source, &mut *into, RecvFlags::DONTWAIT)?.0));
        if would_block(&read) {
            source.wait_for_input(cx);
        } else if read
            .as_ref()
            .is_ok_and(|bytes| (1..into.len()).contains(bytes))
        {
            source.note_short_read();
        }
        read
    }
}

impl Write for Waking<'_, '_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let written = AtOnce(self.0.as_fd()).write(bytes);
        if would_block(&written) {
            self.0.wait_for_room(self.1);
        }
        written
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// A descriptor that is written with one system call for many slices, and wakes nobody.
struct AtOnce<'a>(BorrowedFd<'a>);

impl Write for AtOnce<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.write_vectored(&[IoSlice::new(bytes)])
    }

    fn write_vectored(&mut self, slices: &[IoSlice<'_>]) -> io::Result<usize> {
        let (flags, mut control) = (
            SendFlags::DONTWAIT | SendFlags::NOSIGNAL,
            SendAncillaryBuffer::default(),
        );
        Ok(meter::in_kernel(|| {
            sendmsg(self.0, slices, &mut control, flags)
        })?)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
