//! How a pipelining client's I/O threads and its generator reach each other.

use std::io::{BufReader, BufWriter, Write};
use std::net::{Shutdown, TcpStream};
use std::sync::{Arc, Mutex};
use std::task::{Context, Waker};
use std::thread;

use anyhow::{Error, Result};
use crossbeam::channel::{self, Sender};

const BUFFER_BYTES: usize = 64 << 10;

/// Where an I/O thread leaves answers.
pub struct Mailbox<T>(Mutex<Contents<T>>);

struct Contents<T> {
    items: Vec<T>,
    failure: Option<Error>,
    waker: Option<Waker>,
}

impl<T> Mailbox<T> {
    pub fn new() -> Arc<Self> {
        Arc::new(Self(Mutex::new(Contents {
            items: Vec::new(),
            failure: None,
            waker: None,
        })))
    }

    pub fn post(&self, outcome: Result<T>) {
        let mut contents = self.0.lock().unwrap();
        match outcome {
            Ok(item) => contents.items.push(item),
            Err(error) => _ = contents.failure.get_or_insert(error),
        }
        let waker = contents.waker.take();
        drop(contents);
        waker.into_iter().for_each(Waker::wake);
    }

    /// Takes what is there, and has the waker woken when there is more.
    pub fn take(&self, cx: &Context<'_>) -> Result<Vec<T>> {
        let mut contents = self.0.lock().unwrap();
        contents.waker = Some(cx.waker().clone());
        let items = std::mem::take(&mut contents.items);
        contents.failure.take().map_or(Ok(items), Err)
    }
}

/// A socket with a thread for each direction, so that the generator never blocks on it.
pub struct Pipe<T> {
    socket: TcpStream,
    outgoing: Sender<Vec<u8>>,
    pub answers: Arc<Mailbox<T>>,
}

impl<T: Send + 'static> Pipe<T> {
    /// `receive` reads the next answer. It may send something too.
    pub fn new(
        socket: TcpStream,
        mut receive: impl FnMut(&mut BufReader<TcpStream>, &Sender<Vec<u8>>) -> Result<T>
        + Send
        + 'static,
    ) -> Result<Self> {
        socket.set_nodelay(true)?;
        let (outgoing, queue) = channel::unbounded::<Vec<u8>>();
        let mut writer = BufWriter::with_capacity(BUFFER_BYTES, socket.try_clone()?);
        // If it fails, the reader fails too, and says so.
        thread::Builder::new().name("send".into()).spawn(move || {
            queue.iter().try_for_each(|bytes| {
                writer.write_all(&bytes)?;
                if queue.is_empty() {
                    writer.flush()
                } else {
                    Ok(())
                }
            })
        })?;
        let mut reader = BufReader::with_capacity(BUFFER_BYTES, socket.try_clone()?);
        let answers = Mailbox::new();
        let (mailbox, replies) = (Arc::clone(&answers), outgoing.clone());
        thread::Builder::new()
            .name("receive".into())
            .spawn(move || {
                let mut is_open = true;
                while is_open {
                    let answer = receive(&mut reader, &replies);
                    is_open = answer.is_ok();
                    mailbox.post(answer);
                }
            })?;
        Ok(Self {
            socket,
            outgoing,
            answers,
        })
    }

    pub fn send(&self, bytes: Vec<u8>) {
        let _ = self.outgoing.send(bytes);
    }
}

impl<T> Drop for Pipe<T> {
    fn drop(&mut self) {
        let _ = self.socket.shutdown(Shutdown::Both);
    }
}
