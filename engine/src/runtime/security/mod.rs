//! Certificates and tokens: where they come from, and keeping up with their files.

mod tls;
mod tokens;

use std::io::Read;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering};

use anyhow::{Context, Result, ensure};
use rota_wire::protocol::{Guards, Right, Role, Token};

pub(super) use self::tls::Tls;
use self::tokens::Tokens;
use super::greeting;

const FILE_BYTES_MAX: u64 = 1 << 20;

/// What guards a node's ports. The files are read again whenever they change.
#[derive(Clone, Debug)]
pub(crate) struct Security {
    /// Makes both ports take only TLS.
    pub tls: Option<TlsFiles>,
    /// The clients' tokens, a line each: `read`, `write` or `admin`, and the token.
    pub tokens: Option<PathBuf>,
    /// Whether a port may be open beyond loopback without those.
    pub insecure: bool,
}

/// A node's files for TLS, all in PEM form.
#[derive(Clone, Debug)]
pub(crate) struct TlsFiles {
    /// Its certificate, and any between that and the authority's.
    pub certificate: PathBuf,
    /// Its private key.
    pub key: PathBuf,
    /// The authorities whose certificates make a peer.
    pub authorities: PathBuf,
}

impl Security {
    /// Refuses a port that strangers could use.
    pub(super) fn check_port(&self, role: Role, address: SocketAddr) -> Result<()> {
        let (guarded, flags) = match role {
            Role::Client => (
                self.tls.is_some() && self.tokens.is_some(),
                "--tls-cert, --tls-key, --tls-ca and --tokens",
            ),
            Role::Peer => (self.tls.is_some(), "--tls-cert, --tls-key and --tls-ca"),
        };
        let port = greeting::name(role);
        ensure!(
            guarded || self.insecure || address.ip().to_canonical().is_loopback(),
            "the {port} port, {address}, is open beyond loopback, so anyone who reaches it could \
             read and change the data; give {flags}, or --insecure on a network that you trust"
        );
        Ok(())
    }
}

/// A small file's text, in UTF-8 or as its byte-order mark says, with every line ending in LF.
pub(crate) fn read_text(path: &Path) -> Result<String> {
    let mut bytes = Vec::new();
    let read = std::fs::File::open(path)
        .and_then(|file| file.take(FILE_BYTES_MAX + 1).read_to_end(&mut bytes));
    read.with_context(|| format!("cannot read {path:?}"))?;
    ensure!(
        bytes.len() as u64 <= FILE_BYTES_MAX,
        "{path:?} is over the limit of 1 MiB"
    );
    let (text, ..) = encoding_rs::UTF_8.decode(&bytes);
    Ok(text.replace("\r\n", "\n").replace('\r', "\n"))
}

/// What was made of some files, and their texts.
struct Loaded<T>(Mutex<(Vec<String>, Option<T>)>);

impl<T> Loaded<T> {
    fn new() -> Self {
        Self(Mutex::new((Vec::new(), None)))
    }

    /// Says whether the files have changed. After an error, what was loaded before stays.
    fn refresh(&self, paths: &[&Path], make: impl FnOnce(&[String]) -> Result<T>) -> Result<bool> {
        let texts = paths
            .iter()
            .map(|path| read_text(path))
            .collect::<Result<Vec<_>>>()?;
        let changed = texts != self.0.lock().unwrap().0;
        if changed {
            let made = make(&texts)?;
            *self.0.lock().unwrap() = (texts, Some(made));
        }
        Ok(changed)
    }
}

/// What the files said when they last made sense.
pub(super) struct Keyring {
    files: Security,
    tls: Loaded<Tls>,
    tokens: Loaded<Tokens>,
    /// Counts the loads, so that a request need take no lock to know that its token still stands.
    generation: AtomicU64,
}

impl Keyring {
    pub fn new(files: Security) -> Result<Self> {
        let keyring = Self {
            files,
            tls: Loaded::new(),
            tokens: Loaded::new(),
            generation: AtomicU64::new(0),
        };
        keyring.reload().map(|_| keyring)
    }

    /// What the client port asks for.
    pub fn guards(&self) -> Guards {
        Guards {
            tls: self.files.tls.is_some(),
            token: self.files.tokens.is_some(),
        }
    }

    /// Says whether the files have changed. A bad certificate does not hold up the withdrawal of a token.
    pub fn reload(&self) -> Result<bool> {
        let tokens = self.files.tokens.as_ref().map_or(Ok(false), |path| {
            self.tokens.refresh(&[path], |texts| {
                Tokens::parse(&texts[0])
                    .with_context(|| format!("cannot use the tokens in {path:?}"))
            })
        });
        if matches!(tokens, Ok(true)) {
            self.generation.fetch_add(1, Ordering::Release);
        }
        let tls = self.files.tls.as_ref().map_or(Ok(false), |files| {
            self.tls.refresh(
                &[&files.certificate, &files.key, &files.authorities],
                |texts| Tls::new(files, [&texts[0], &texts[1], &texts[2]]),
            )
        });
        Ok(tls? | tokens?)
    }

    pub fn generation(&self) -> u64 {
        self.generation.load(Ordering::Acquire)
    }

    pub fn tls(&self) -> Option<Tls> {
        self.tls.0.lock().unwrap().1.clone()
    }

    /// A node with no tokens lets anyone do anything.
    pub fn right_of(&self, token: Option<&Token>) -> Option<Right> {
        match &self.tokens.0.lock().unwrap().1 {
            Some(tokens) => tokens.right_of(token?),
            None => Some(Right::Admin),
        }
    }
}
