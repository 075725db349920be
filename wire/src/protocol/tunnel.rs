//! TLS over a socket that does not block, whoever waits for it.

use std::io::{self, IoSlice, Read, Write};
use std::sync::Arc;

use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, ServerName};
use rustls::{
    ClientConfig, ClientConnection, Connection, RootCertStore, ServerConfig, ServerConnection,
};

/// What a node sends in place of a handshake, before it says in clear text why it refuses.
pub const NO_HANDSHAKE: u8 = 0;

/// One connection's TLS. Every call may fail with `WouldBlock`, and is then made again.
#[derive(Debug)]
pub struct Tunnel {
    tls: Connection,
    /// How much of what the caller is writing has been encrypted, and not yet all sent.
    staged_bytes: usize,
}

/// The certificates in PEM text, of which there must be one.
pub fn certificates(pem: &str) -> Result<Vec<CertificateDer<'static>>, String> {
    let found = CertificateDer::pem_slice_iter(pem.trim_start_matches('\u{feff}').as_bytes());
    match found.collect::<Result<Vec<_>, _>>() {
        Ok(found) if found.is_empty() => {
            Err("it has no certificate in PEM form, from `-----BEGIN CERTIFICATE-----` on".into())
        }
        found => found.map_err(|_| "its PEM text is cut short or damaged".into()),
    }
}

/// The cryptography of every TLS connection.
#[allow(
    deprecated,
    reason = "ring has no post-quantum key exchange, but builds in seconds with only a C compiler"
)]
pub fn cryptography() -> Arc<rustls::crypto::CryptoProvider> {
    rustls::crypto::ring::default_provider().into()
}

/// The authorities in PEM text.
pub fn authorities(pem: &str) -> Result<RootCertStore, String> {
    let mut roots = RootCertStore::empty();
    for certificate in certificates(pem)? {
        roots.add(certificate).map_err(|error| error.to_string())?;
    }
    Ok(roots)
}

impl Tunnel {
    /// The side that dials `address`, whose host the certificate must name.
    pub fn dialling(config: Arc<ClientConfig>, address: &str) -> io::Result<Self> {
        let host = address.rsplit_once(':').map_or(address, |(host, _)| host);
        let name =
            ServerName::try_from(host.trim_matches(['[', ']']).to_owned()).map_err(invalid)?;
        Ok(Self::new(
            ClientConnection::new(config, name).map_err(invalid)?.into(),
        ))
    }

    /// The side that is dialled, and has read `first` already.
    pub fn accepting(config: Arc<ServerConfig>, mut first: &[u8]) -> io::Result<Self> {
        let mut tunnel = Self::new(ServerConnection::new(config).map_err(invalid)?.into());
        while !first.is_empty() {
            tunnel.tls.read_tls(&mut first)?;
        }
        tunnel.tls.process_new_packets().map_err(invalid)?;
        Ok(tunnel)
    }

    fn new(tls: Connection) -> Self {
        Self {
            tls,
            staged_bytes: 0,
        }
    }

    /// Takes the handshake to its end. A failure of TLS itself is `InvalidData`.
    pub fn handshake(&mut self, socket: &mut (impl Read + Write)) -> io::Result<()> {
        self.flush(socket)?;
        while self.tls.is_handshaking() {
            if self.fill(socket)? == 0 {
                return Err(io::ErrorKind::UnexpectedEof.into());
            }
            self.flush(socket)?;
        }
        Ok(())
    }

    /// Reads as from a socket. Frames and requests carry their own lengths, so an end with no farewell is an end.
    pub fn read(&mut self, socket: &mut (impl Read + Write), into: &mut [u8]) -> io::Result<usize> {
        loop {
            match self.tls.reader().read(into) {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => self.fill(socket)?,
                Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => return Ok(0),
                read => return read,
            };
        }
    }

    /// Writes as to a socket: bytes count as written only once the socket has them, so nothing is left to flush.
    /// After `WouldBlock` the same bytes must be offered again, and the count may then exceed a shorter offer.
    pub fn write(&mut self, socket: &mut impl Write, slices: &[IoSlice<'_>]) -> io::Result<usize> {
        if self.staged_bytes == 0 {
            self.flush(socket)?;
            self.staged_bytes = self.tls.writer().write_vectored(slices)?;
        }
        self.flush(socket)?;
        Ok(std::mem::take(&mut self.staged_bytes))
    }

    /// Sends whatever is encrypted.
    pub fn flush(&mut self, socket: &mut impl Write) -> io::Result<()> {
        while self.tls.wants_write() {
            if self.tls.write_tls(socket)? == 0 {
                return Err(io::ErrorKind::WriteZero.into());
            }
        }
        Ok(())
    }

    fn fill(&mut self, socket: &mut (impl Read + Write)) -> io::Result<usize> {
        let bytes = self.tls.read_tls(socket)?;
        if let Err(error) = self.tls.process_new_packets() {
            // The alert tells the other end why.
            let _ = self.flush(socket);
            return Err(invalid(error));
        }
        Ok(bytes)
    }
}

fn invalid(error: impl std::error::Error + Send + Sync + 'static) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, error)
}
