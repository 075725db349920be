//! A plain client that shows replies as they are.

use std::fmt;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::TcpStream;

use rota_engine::local::LocalCluster;
use rota_wire::NodeId;

use crate::support::{dial, eventually};

/// A reply, with the byte that says its type.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub enum Reply {
    /// A status, an error, a number or a null.
    Line(char, String),
    String(Vec<u8>),
    /// An array, a set or a map.
    List(char, Vec<Reply>),
}

impl Reply {
    #[track_caller]
    pub fn list(&self) -> &[Self] {
        match self {
            Self::List(_, items) => items,
            other => panic!("{other} is no list"),
        }
    }

    /// A string or a number, without its mark.
    pub fn text(&self) -> String {
        match self {
            Self::String(bytes) => String::from_utf8_lossy(bytes).into(),
            Self::Line(_, text) => text.clone(),
            list => list.to_string(),
        }
    }
}

impl fmt::Display for Reply {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Line(mark, text) => write!(f, "{mark}{text}"),
            Self::String(bytes) => write!(f, "{}", bytes.escape_ascii()),
            Self::List(mark, items) => {
                let mark = if *mark == '*' {
                    String::new()
                } else {
                    mark.to_string()
                };
                write!(
                    f,
                    "{mark}[{}]",
                    Vec::from_iter(items.iter().map(Self::to_string)).join(" ")
                )
            }
        }
    }
}

pub fn encode(words: &[impl AsRef<[u8]>]) -> Vec<u8> {
    let mut bytes = format!("*{}\r\n", words.len()).into_bytes();
    for word in words.iter().map(AsRef::as_ref) {
        bytes.extend([format!("${}\r\n", word.len()).as_bytes(), word, b"\r\n"].concat());
    }
    bytes
}

pub struct Redis(BufReader<TcpStream>);

impl Redis {
    pub fn at(cluster: &LocalCluster, node: u16) -> Self {
        Self::dial(&cluster.client_address(NodeId(node))).unwrap()
    }

    pub fn dial(address: &str) -> io::Result<Self> {
        Ok(Self(BufReader::new(dial(address)?)))
    }

    #[track_caller]
    pub fn write(&mut self, bytes: &[u8]) {
        self.0.get_mut().write_all(bytes).unwrap();
    }

    /// Sends commands, parted by semicolons, in one write.
    #[track_caller]
    pub fn send(&mut self, commands: &str) -> usize {
        let commands = Vec::from_iter(
            commands
                .split(';')
                .map(|command| encode(&Vec::from_iter(command.split_whitespace()))),
        );
        self.write(&commands.concat());
        commands.len()
    }

    /// Their replies, parted likewise.
    #[track_caller]
    pub fn run(&mut self, commands: &str) -> String {
        let count = self.send(commands);
        Vec::from_iter((0..count).map(|_| self.reply().to_string())).join("; ")
    }

    #[track_caller]
    pub fn call(&mut self, command: &str) -> Reply {
        self.send(command);
        self.reply()
    }

    #[track_caller]
    pub fn call_with(&mut self, words: &[&[u8]]) -> Reply {
        self.write(&encode(words));
        self.reply()
    }

    #[track_caller]
    pub fn reply(&mut self) -> Reply {
        self.try_reply().unwrap()
    }

    pub fn try_reply(&mut self) -> io::Result<Reply> {
        let mut line = Vec::new();
        self.0.read_until(b'\n', &mut line)?;
        let line = String::from_utf8_lossy(
            line.strip_suffix(b"\r\n")
                .ok_or(io::ErrorKind::UnexpectedEof)?,
        );
        let (mark, rest) = (char::from(line.as_bytes()[0]), &line[1..]);
        Ok(match (mark, rest.parse::<usize>()) {
            ('$' | '=', Ok(length)) => {
                let mut bytes = vec![0; length + 2];
                self.0.read_exact(&mut bytes)?;
                assert_eq!(bytes.split_off(length), b"\r\n");
                Reply::String(bytes)
            }
            ('*' | '~' | '%', Ok(length)) => {
                let items = (0..length * if mark == '%' { 2 } else { 1 }).map(|_| self.try_reply());
                Reply::List(mark, items.collect::<io::Result<_>>()?)
            }
            _ => Reply::Line(mark, rest.into()),
        })
    }

    /// Waits until the node has so many blocked clients.
    #[track_caller]
    pub fn await_blocked(&mut self, count: usize) {
        let wanted = format!("blocked_clients:{count}\r\n");
        eventually(&wanted, || {
            self.call("info clients").text().contains(&wanted)
        });
    }
}
