//! The port for metrics, health and readiness. It runs beside the shards, on threads of its own.

use std::io::{self, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::thread;
use std::time::{Duration, Instant};

use super::{Board, metrics};
use crate::runtime::inbox::Permit;
use crate::runtime::node::Node;

const CONNECTIONS_MAX: usize = 8;
const REQUEST_BYTES_MAX: usize = 8 << 10;
const PATIENCE: Duration = Duration::from_secs(2);

/// Answers one request on each connection, for as long as the process lives.
pub(in crate::runtime) fn serve(node: &Node, board: &Board, listener: &TcpListener) {
    let permits = Permit::default();
    thread::scope(|scope| {
        loop {
            // Beyond the limit, connections wait in the kernel's queue.
            match permits
                .issue(CONNECTIONS_MAX)
                .and_then(|permit| Some((permit, listener.accept().ok()?.0)))
            {
                Some((permit, socket)) => {
                    drop(thread::Builder::new().spawn_scoped(scope, move || {
                        let _ = converse(node, board, socket);
                        drop(permit);
                    }))
                }
                None => thread::sleep(Duration::from_millis(10)),
            }
        }
    })
}

fn converse(node: &Node, board: &Board, mut socket: TcpStream) -> io::Result<()> {
    let (deadline, mut buffer, mut length) = (Instant::now() + PATIENCE, [0; REQUEST_BYTES_MAX], 0);
    let ((status, body), only_head) = loop {
        // A timeout of zero is an error, which ends it.
        socket.set_read_timeout(Some(deadline.saturating_duration_since(Instant::now())))?;
        let count = socket.read(&mut buffer[length..])?;
        length += count;
        let mut headers = [httparse::EMPTY_HEADER; 64];
        let mut request = httparse::Request::new(&mut headers);
        match (
            request.parse(&buffer[..length]),
            request.method,
            request.path,
        ) {
            (Ok(httparse::Status::Partial), ..) if count > 0 && length < REQUEST_BYTES_MAX => {}
            (Ok(httparse::Status::Complete(_)), Some(method @ ("GET" | "HEAD")), Some(path)) => {
                break (route(node, board, path), method == "HEAD");
            }
            (Ok(httparse::Status::Complete(_)), ..) => {
                break (("405 Method Not Allowed", "use GET\n".into()), false);
            }
            _ => {
                break (
                    (
                        "400 Bad Request",
                        "this is a Rota node's port for metrics, which speaks HTTP\n".into(),
                    ),
                    false,
                );
            }
        }
    };
    socket.set_write_timeout(Some(PATIENCE))?;
    let (length, body) = (body.len(), if only_head { "" } else { &body });
    let response = format!(
        "HTTP/1.1 {status}\r\nContent-Type: text/plain; version=0.0.4; charset=utf-8\r\n\
         Content-Length: {length}\r\nAllow: GET, HEAD\r\nConnection: close\r\n\r\n{body}"
    );
    socket.write_all(response.as_bytes())
}

fn route(node: &Node, board: &Board, path: &str) -> (&'static str, String) {
    let verdict = |fault: Option<String>, well: &str| match fault {
        Some(fault) => ("503 Service Unavailable", fault + "\n"),
        None => ("200 OK", format!("{well}\n")),
    };
    match path
        .split('?')
        .next()
        .unwrap_or_default()
        .trim_end_matches('/')
    {
        "/metrics" => ("200 OK", metrics::encode(&node.hello, &board.reports())),
        "/health" => verdict(board.sickness(), "healthy"),
        "/ready" => verdict(
            node.is_leaving()
                .then(|| "it is stopping".into())
                .or_else(|| board.unready()),
            "ready",
        ),
        _ => (
            "404 Not Found",
            "the routes are /metrics, /health and /ready\n".into(),
        ),
    }
}
