//! A proxy on 127.0.0.1 that makes the tests' one S3 server look like a store of its own, counts
//! what passes, and can fail as a network does.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::{Condvar, Mutex};

use super::s3_server::KEY_ID;

const SLOW_DOWN: &str = "<Error><Code>SlowDown</Code></Error>";

/// What becomes of requests.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Link {
    #[default]
    Up,
    /// Every connection is closed, whatever it was doing, and so is each new one.
    CutOff,
    /// Nothing passes in either direction until the link is set anew. Then what was held goes on.
    Stalled,
    /// So many requests have their connections reset, unseen by the server. Then the link is up.
    Reset(u32),
    /// So many requests are answered with 503 SlowDown, unseen by the server. Then the link is up.
    Busy(u32),
    /// Requests reach the server under a key that it does not know, as if theirs were revoked.
    Revoked,
}

/// The requests that reached the proxy, and the bytes that it passed on.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Traffic {
    pub(crate) connections: u64,
    pub(crate) gets: u64,
    pub(crate) puts: u64,
    pub(crate) lists: u64,
    pub(crate) deletes: u64,
    /// To the server and from it, headers included.
    pub(crate) bytes_up: u64,
    pub(crate) bytes_down: u64,
}

impl Traffic {
    pub(crate) fn requests(&self) -> u64 {
        self.gets + self.puts + self.lists + self.deletes
    }
}

/// One request, and its answer so far.
#[derive(Clone, Debug)]
pub(crate) struct Exchange {
    pub(crate) method: String,
    /// The path and the query.
    pub(crate) target: String,
    pub(crate) body_bytes: u64,
    /// Headers included.
    pub(crate) answer_bytes: u64,
}

impl Exchange {
    pub(crate) fn is_listing(&self) -> bool {
        self.target.contains("list-type=")
    }

    pub(crate) fn is_of_shard(&self, method: &str) -> bool {
        self.method == method && !self.is_listing() && self.target.contains("/detfs.shards.")
    }
}

#[derive(Default)]
struct State {
    exchanges: Vec<Exchange>,
    link: Link,
    traffic: Traffic,
    clients: Vec<Weak<TcpStream>>,
    is_dropped: bool,
}

#[derive(Default)]
struct Shared {
    state: Mutex<State>,
    changed: Condvar,
}

pub(crate) struct Proxy {
    pub(crate) port: u16,
    shared: Arc<Shared>,
}

impl Proxy {
    /// Leads to a port of 127.0.0.1.
    pub(crate) fn to(server: u16) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let (port, shared) = (listener.local_addr().unwrap().port(), Arc::new(Shared::default()));
        let theirs = Arc::clone(&shared);
        std::thread::spawn(move || {
            for client in listener.incoming().flatten().map(Arc::new) {
                let mut state = theirs.state.lock();
                if state.is_dropped {
                    break;
                } else if state.link != Link::CutOff {
                    state.traffic.connections += 1;
                    state.clients.retain(|client| client.strong_count() > 0);
                    state.clients.push(Arc::downgrade(&client));
                    let shared = Arc::clone(&theirs);
                    std::thread::spawn(move || shared.serve(&client, server));
                }
            }
        });
        Self { port, shared }
    }

    pub(crate) fn set(&self, link: Link) {
        let mut state = self.shared.state.lock();
        state.link = link;
        if link == Link::CutOff {
            state.clients.drain(..).filter_map(|client| client.upgrade()).for_each(|it| close(&it));
        }
        self.shared.changed.notify_all();
    }

    pub(crate) fn link(&self) -> Link {
        self.shared.state.lock().link
    }

    pub(crate) fn traffic(&self) -> Traffic {
        self.shared.state.lock().traffic
    }

    /// The requests that `traffic` did not count yet when it was `before`, oldest first.
    pub(crate) fn since(&self, before: Traffic) -> Vec<Exchange> {
        self.shared.state.lock().exchanges[before.requests() as usize..].to_vec()
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        self.set(Link::CutOff);
        self.shared.state.lock().is_dropped = true;
        // Wakes the thread that listens.
        drop(TcpStream::connect(("127.0.0.1", self.port)));
    }
}

/// Fails only if the other end has closed it already.
fn close(stream: &TcpStream) {
    drop(stream.shutdown(Shutdown::Both));
}

impl Shared {
    fn serve(&self, client: &TcpStream, port: u16) -> io::Result<()> {
        let server = TcpStream::connect(("127.0.0.1", port))?;
        [client, &server].into_iter().try_for_each(|stream| stream.set_nodelay(true))?;
        // Which exchange the server is answering. A client sends one request at a time.
        let current = AtomicUsize::new(0);
        std::thread::scope(|scope| {
            scope.spawn(|| {
                drop(self.pass(&server, client, |state, bytes| {
                    state.traffic.bytes_down += bytes;
                    state.exchanges[current.load(SeqCst)].answer_bytes += bytes;
                }));
                // Only for reading, which sends nothing. The client hears when the socket is closed.
                drop(client.shutdown(Shutdown::Read));
            });
            let passed = self.pass_requests(client, &server, &current);
            close(&server);
            passed
        })
    }

    fn pass_requests(
        &self,
        mut client: &TcpStream,
        server: &TcpStream,
        current: &AtomicUsize,
    ) -> io::Result<()> {
        let mut requests = BufReader::new(client);
        loop {
            let mut head = String::new();
            while !head.ends_with("\r\n\r\n") {
                if requests.read_line(&mut head)? == 0 {
                    return Ok(());
                }
            }
            let lower = head.to_lowercase();
            let length = lower.lines().find_map(|line| line.strip_prefix("content-length: "));
            let mut body = requests.by_ref().take(length.map_or(0, |it| it.parse().unwrap()));
            let link = self.count(&head, body.limit(), current);
            if link == Link::Revoked {
                head = head.replace(KEY_ID, "revoked");
            }
            match link {
                Link::Reset(_) => {
                    return Ok(rustix::net::sockopt::set_socket_linger(
                        client,
                        Some(Duration::ZERO),
                    )?);
                }
                Link::Busy(_) => {
                    io::copy(&mut body, &mut io::sink())?;
                    let head =
                        format!("HTTP/1.1 503 Slow Down\r\nContent-Length: {}", SLOW_DOWN.len());
                    client.write_all(format!("{head}\r\n\r\n{SLOW_DOWN}").as_bytes())?;
                }
                _ => self.pass(head.as_bytes().chain(body), server, |state, bytes| {
                    state.traffic.bytes_up += bytes
                })?,
            }
        }
    }

    /// Counts a request, and returns the link as it was for that request.
    fn count(&self, head: &str, body_bytes: u64, current: &AtomicUsize) -> Link {
        let State { link, traffic, exchanges, .. } = &mut *self.state.lock();
        let [method, target] = [0, 1].map(|word| head.split(' ').nth(word).unwrap().to_owned());
        current.store(exchanges.len(), SeqCst);
        exchanges.push(Exchange { method, target, body_bytes, answer_bytes: 0 });
        *match head.split(' ').next() {
            Some("PUT") => &mut traffic.puts,
            Some("DELETE") => &mut traffic.deletes,
            _ if head.contains("list-type=") => &mut traffic.lists,
            _ => &mut traffic.gets,
        } += 1;
        let next = match *link {
            Link::Reset(..=1) | Link::Busy(..=1) => Link::Up,
            Link::Reset(left) => Link::Reset(left - 1),
            Link::Busy(left) => Link::Busy(left - 1),
            other => other,
        };
        std::mem::replace(link, next)
    }

    fn pass(
        &self,
        mut from: impl Read,
        mut to: &TcpStream,
        count: impl Fn(&mut State, u64),
    ) -> io::Result<()> {
        let mut buffer = vec![0; 64 << 10];
        loop {
            let length = from.read(&mut buffer)?;
            let mut state = self.state.lock();
            self.changed.wait_while(&mut state, |state| state.link == Link::Stalled);
            if state.link == Link::CutOff {
                return Err(io::ErrorKind::ConnectionAborted.into());
            } else if length == 0 {
                return Ok(());
            }
            count(&mut state, length as u64);
            drop(state);
            to.write_all(&buffer[..length])?;
        }
    }
}
