//! As much of NATS's text protocol as the benchmark needs.

use std::io::{BufRead, BufReader, Write};
use std::net::TcpStream;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use serde_json::Value;

/// JetStream drops a request that comes before it has a leader.
const REQUEST_TIMEOUT: Duration = Duration::from_secs(2);
const MESSAGE_TIMEOUT: Duration = Duration::from_secs(15);
const MESSAGE_BYTES_MAX: usize = 16 << 20;

/// A connection that makes one request at a time.
pub struct Session {
    reader: BufReader<TcpStream>,
    inbox: String,
    payload: Vec<u8>,
    pub version: String,
}

impl Session {
    pub fn connect(address: &str) -> Result<Self> {
        let socket = TcpStream::connect(address)?;
        socket.set_nodelay(true)?;
        socket.set_read_timeout(Some(REQUEST_TIMEOUT))?;
        let (mut reader, mut line) = (BufReader::new(socket), String::new());
        reader.read_line(&mut line)?;
        let info: Value =
            serde_json::from_str(line.strip_prefix("INFO").context("it is not NATS")?)?;
        let inbox = format!("i{:x}", fastrand::u64(..));
        let options = r#"{"verbose":false,"headers":true,"no_responders":true}"#;
        let hello = format!("CONNECT {options}\r\nSUB {inbox} 1\r\n");
        reader.get_ref().write_all(hello.as_bytes())?;
        Ok(Self {
            reader,
            inbox,
            payload: Vec::new(),
            version: info["version"].as_str().unwrap_or_default().to_owned(),
        })
    }

    /// The socket, on which the messages to `subject` will come.
    pub fn into_socket(self, subject: &str) -> Result<TcpStream> {
        let mut socket = self.reader.into_inner();
        socket.set_read_timeout(None)?;
        socket.write_all(format!("SUB {subject} 2\r\n").as_bytes())?;
        Ok(socket)
    }

    pub fn request(&mut self, subject: &str, body: &Value) -> Result<Value> {
        self.publish(subject, body)?;
        let reply = serde_json::from_slice(self.next_message()?);
        let reply: Value = reply.with_context(|| format!("NATS does not answer {subject}"))?;
        ensure!(
            reply["error"].is_null(),
            "NATS refused {subject}: {}",
            reply["error"]
        );
        // A server that has answered once is up, and may be slow only because it is busy.
        self.reader
            .get_ref()
            .set_read_timeout(Some(MESSAGE_TIMEOUT))?;
        Ok(reply)
    }

    pub fn publish(&mut self, subject: &str, body: &Value) -> Result<()> {
        let body = body.to_string();
        let message = format!("PUB {subject} {} {}\r\n{body}\r\n", self.inbox, body.len());
        Ok(self.reader.get_ref().write_all(message.as_bytes())?)
    }

    pub fn next_message(&mut self) -> Result<&[u8]> {
        let mut pong = None;
        while !receive(&mut self.reader, &mut self.payload, |bytes| {
            pong = Some(bytes)
        })? {
            self.reader
                .get_ref()
                .write_all(pong.take().unwrap_or_default())?;
        }
        Ok(&self.payload)
    }
}

/// Reads the server's next word, and says whether it was a message, whose bytes are then `payload`.
pub fn receive(
    reader: &mut impl BufRead,
    payload: &mut Vec<u8>,
    reply: impl FnOnce(&'static [u8]),
) -> Result<bool> {
    payload.clear();
    ensure!(
        reader.read_until(b'\n', payload)? > 0,
        "NATS closed the connection"
    );
    let line = str::from_utf8(payload)?.trim_end();
    let mut lengths = line.rsplit(' ').map(str::parse::<usize>);
    let mut length = || {
        lengths
            .next()
            .and_then(Result::ok)
            .context("a message has no length")
    };
    let (total, headers) = match line.split(' ').next() {
        Some("MSG") => (length()?, 0),
        Some("HMSG") => (length()?, length()?),
        Some("-ERR") => bail!("NATS said {line}"),
        word => {
            if word == Some("PING") {
                reply(b"PONG\r\n");
            }
            return Ok(false);
        }
    };
    ensure!(
        headers <= total && total <= MESSAGE_BYTES_MAX,
        "NATS sent {line:?}"
    );
    payload.resize(total + b"\r\n".len(), 0);
    reader.read_exact(payload)?;
    payload.truncate(total);
    payload.drain(..headers);
    Ok(true)
}
