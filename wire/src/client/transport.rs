//! A connected socket, with or without TLS.

use std::io::{self, IoSlice, Read, Write};

use mio::net::TcpStream;

use crate::protocol::{NO_HANDSHAKE, Tunnel};

#[derive(Debug)]
enum Mode {
    Plain,
    /// Whether the node's first byte has been seen.
    Handshake(Box<Tunnel>, bool),
    Secure(Box<Tunnel>),
    /// The node has declined TLS. Nothing is sent to it, and only its refusal is believed.
    Declined,
}

#[derive(Debug)]
pub(super) struct Transport {
    pub(super) socket: TcpStream,
    mode: Mode,
}

impl Transport {
    pub(super) fn new(socket: TcpStream) -> Self {
        Self {
            socket,
            mode: Mode::Plain,
        }
    }

    /// Sends the preamble, for which a new socket has room, and starts any handshake.
    pub(super) fn open(&mut self, preamble: &[u8], tunnel: Option<Tunnel>) -> io::Result<()> {
        self.socket.write_all(preamble)?;
        if let Some(tunnel) = tunnel {
            self.mode = Mode::Handshake(Box::new(tunnel), false);
        }
        Ok(())
    }

    pub(super) fn is_declined(&self) -> bool {
        matches!(self.mode, Mode::Declined)
    }

    pub(super) fn may_write(&self) -> bool {
        matches!(self.mode, Mode::Plain | Mode::Secure(_))
    }

    pub(super) fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        self.handshake()?;
        match &mut self.mode {
            Mode::Secure(tunnel) => tunnel.read(&mut self.socket, into),
            _ => self.socket.read(into),
        }
    }

    pub(super) fn write(&mut self, slices: &[IoSlice<'_>]) -> io::Result<usize> {
        match &mut self.mode {
            Mode::Secure(tunnel) => tunnel.write(&mut self.socket, slices),
            _ => self.socket.write_vectored(slices),
        }
    }

    fn handshake(&mut self) -> io::Result<()> {
        let Mode::Handshake(tunnel, answered) = &mut self.mode else {
            return Ok(());
        };
        if !*answered {
            let first = &mut [!NO_HANDSHAKE];
            tunnel.flush(&mut self.socket)?;
            self.socket.peek(first)?;
            if *first == [NO_HANDSHAKE] {
                self.mode = Mode::Declined;
                return self.socket.read_exact(first);
            }
            *answered = true;
        }
        tunnel.handshake(&mut self.socket)?;
        if let Mode::Handshake(tunnel, _) = std::mem::replace(&mut self.mode, Mode::Declined) {
            self.mode = Mode::Secure(tunnel);
        }
        Ok(())
    }
}
