//! A connected socket in an executor's care, with or without TLS.

use std::future::poll_fn;
use std::io::{self, IoSlice, Read, Write};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, IntoRawFd};
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use futures_lite::{AsyncRead, AsyncWrite};
use glommio::net::TcpStream;
use rota_wire::protocol::Tunnel;
use rustix::net::{SendAncillaryBuffer, SendFlags, sendmsg};

use super::reactor::Alarm;
use crate::meter;

const HANDSHAKE_TIME_MAX: Duration = Duration::from_secs(3);

/// It also lends its descriptor, for the system calls that glommio lacks.
pub(super) struct Socket {
    stream: TcpStream,
    tunnel: Option<Box<Tunnel>>,
}

impl Socket {
    #[allow(unsafe_code)]
    pub fn adopt(socket: std::net::TcpStream) -> io::Result<Self> {
        socket.set_nodelay(true)?;
        // SAFETY: the descriptor is an open TCP socket, and `into_raw_fd` gives up its ownership.
        let stream = unsafe { TcpStream::from_raw_fd(socket.into_raw_fd()) };
        Ok(Self {
            stream,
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
            polled(tunnel.handshake(&mut Waking(&mut self.stream, cx)))
        })
        .await?;
        self.tunnel = Some(Box::new(tunnel));
        Ok(())
    }

    pub fn poll_read(&mut self, cx: &mut Context<'_>, into: &mut [u8]) -> Poll<io::Result<usize>> {
        let mut stream = Waking(&mut self.stream, cx);
        polled(match &mut self.tunnel {
            Some(tunnel) => tunnel.read(&mut stream, into),
            None => stream.read(into),
        })
    }

    /// Under TLS the count may be that of an earlier, longer offer of the same bytes.
    pub fn poll_write(&mut self, cx: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        let mut stream = Waking(&mut self.stream, cx);
        polled(match &mut self.tunnel {
            Some(tunnel) => tunnel.write(&mut stream, &[IoSlice::new(bytes)]),
            None => stream.write(bytes),
        })
    }

    /// Writes what the socket takes at once, and says how much that was and whether it is full.
    pub fn send(&mut self, slices: &[IoSlice<'_>]) -> io::Result<(usize, bool)> {
        let mut tunnel = self.tunnel.take();
        let sent = match &mut tunnel {
            Some(tunnel) => tunnel
                .write(&mut AtOnce(self.as_fd()), slices)
                .map(|bytes| (bytes, false)),
            None => (AtOnce(self.as_fd()).write_vectored(slices))
                .map(|bytes| (bytes, bytes < slices.iter().map(|slice| slice.len()).sum())),
        };
        self.tunnel = tunnel;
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
        unsafe { libc::setsockopt(self.stream.as_raw_fd(), level, name, value.cast(), length) };
    }

    /// How much was written that the other end has not acknowledged; 0 if the kernel does not say.
    #[allow(unsafe_code)]
    pub fn unacknowledged_bytes(&self) -> u64 {
        let mut bytes: libc::c_int = 0;
        // SAFETY: this request writes one `int`, and `bytes` outlives the call.
        unsafe { libc::ioctl(self.stream.as_raw_fd(), libc::TIOCOUTQ, &raw mut bytes) };
        bytes.try_into().unwrap_or_default()
    }
}

impl AsFd for Socket {
    #[allow(unsafe_code)]
    fn as_fd(&self) -> BorrowedFd<'_> {
        // SAFETY: the stream owns the descriptor, and closes it only when it is dropped.
        unsafe { BorrowedFd::borrow_raw(self.stream.as_raw_fd()) }
    }
}

fn polled<T>(result: io::Result<T>) -> Poll<io::Result<T>> {
    match result {
        Err(error) if error.kind() == io::ErrorKind::WouldBlock => Poll::Pending,
        result => Poll::Ready(result),
    }
}

/// A stream whose `WouldBlock` means that the task will be woken.
struct Waking<'a, 'c>(&'a mut TcpStream, &'a mut Context<'c>);

fn unpolled(polled: Poll<io::Result<usize>>) -> io::Result<usize> {
    match polled {
        Poll::Ready(result) => result,
        Poll::Pending => Err(io::ErrorKind::WouldBlock.into()),
    }
}

impl Read for Waking<'_, '_> {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        unpolled(meter::in_kernel(|| {
            Pin::new(&mut *self.0).poll_read(self.1, into)
        }))
    }
}

impl Write for Waking<'_, '_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        unpolled(meter::in_kernel(|| {
            Pin::new(&mut *self.0).poll_write(self.1, bytes)
        }))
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
