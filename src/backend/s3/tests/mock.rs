//! A server on 127.0.0.1 that gives prepared answers in turn, and notes what it was asked.

use std::collections::VecDeque;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::TcpListener;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::SystemTime;

use parking_lot::Mutex;
use rustls::{ServerConfig, ServerConnection, StreamOwned};

use crate::backend::s3::{Address, Environment, S3Store};

pub(super) const KEY_ID: &str = "hush-id";

pub(super) enum Reply {
    Send(String),
    SendAndClose(String),
    /// Reads on, and says nothing.
    Stall,
}

pub(super) fn reply(status: u16, headers: &[&str], body: &str) -> Reply {
    let headers: String = headers.iter().map(|header| format!("{header}\r\n")).collect();
    Reply::Send(format!(
        "HTTP/1.1 {status} X\r\n{headers}Content-Length: {}\r\n\r\n{body}",
        body.len()
    ))
}

/// The body of an error. Like that of a real server, it quotes the key's id.
pub(super) fn complaint(code: &str, message: &str) -> String {
    format!("<Error><Code>{code}</Code><Message>{message} {KEY_ID}</Message></Error>")
}

pub(super) fn error(status: u16, code: &str) -> Reply {
    reply(
        status,
        &[&date(SystemTime::now()), "Content-Type: application/xml"],
        &complaint(code, ""),
    )
}

pub(super) fn date(time: SystemTime) -> String {
    let text = humantime::format_rfc3339_seconds(time).to_string();
    let month = 3 * (text[5..7].parse::<usize>().unwrap() - 1);
    let month = &"JanFebMarAprMayJunJulAugSepOctNovDec"[month..month + 3];
    format!("Date: Any, {} {month} {} {} GMT", &text[8..10], &text[..4], &text[11..19])
}

pub(super) fn environment(variables: &[(&str, &str)]) -> Environment {
    let variables = variables.iter().map(|(name, value)| (name.into(), value.into()));
    Environment { variables: variables.collect(), home: None }
}

#[derive(Default)]
pub(super) struct Script {
    pub(super) replies: VecDeque<Reply>,
    /// Each with its head in lower case.
    pub(super) requests: Vec<String>,
    pub(super) connections: usize,
}

pub(super) struct Mock {
    pub(super) script: Arc<Mutex<Script>>,
    pub(super) url: String,
}

impl Mock {
    pub(super) fn new(replies: impl IntoIterator<Item = Reply>) -> Self {
        Self::with_tls(replies, None)
    }

    pub(super) fn with_tls(
        replies: impl IntoIterator<Item = Reply>,
        tls: Option<Arc<ServerConfig>>,
    ) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let (scheme, address) =
            (if tls.is_some() { "https" } else { "http" }, listener.local_addr());
        let url = format!("s3://{}/p?endpoint={scheme}://{}", fresh_bucket(), address.unwrap());
        let script = Script { replies: replies.into_iter().collect(), ..Script::default() };
        let script = Arc::new(Mutex::new(script));
        let theirs = Arc::clone(&script);
        std::thread::spawn(move || {
            for stream in listener.incoming().map(Result::unwrap) {
                let (script, tls) = (Arc::clone(&theirs), tls.clone());
                script.lock().connections += 1;
                std::thread::spawn(move || match tls.map(ServerConnection::new) {
                    Some(tls) => serve(StreamOwned::new(tls.unwrap(), stream), &script),
                    None => serve(stream, &script),
                });
            }
        });
        Self { script, url }
    }

    pub(super) fn store(&self) -> S3Store {
        open(&self.url, &[]).unwrap()
    }

    pub(super) fn requests(&self) -> Vec<String> {
        self.script.lock().requests.clone()
    }
}

/// A name that no other test has, and so has counts of its own.
fn fresh_bucket() -> String {
    static NEXT: AtomicU32 = AtomicU32::new(0);
    format!("b{}", NEXT.fetch_add(1, Ordering::Relaxed))
}

/// Opens a store with a key in the variables, and these others.
pub(super) fn open(url: &str, variables: &[(&str, &str)]) -> io::Result<S3Store> {
    let key = [("AWS_ACCESS_KEY_ID", KEY_ID), ("AWS_SECRET_ACCESS_KEY", "hush-secret")];
    S3Store::open(Address::parse(url.as_ref()).unwrap(), environment(&[&key, variables].concat()))
}

fn serve(stream: impl Read + Write, script: &Mutex<Script>) -> io::Result<()> {
    let mut stream = BufReader::new(stream);
    loop {
        let mut request = String::new();
        while !request.ends_with("\r\n\r\n") {
            if stream.read_line(&mut request)? == 0 {
                return Ok(());
            }
        }
        request.make_ascii_lowercase();
        let length = request.lines().find_map(|line| line.strip_prefix("content-length: "));
        let length = length.map_or(0, |length| length.parse().unwrap());
        stream.by_ref().take(length).read_to_string(&mut request)?;
        script.lock().requests.push(request);
        let next = script.lock().replies.pop_front();
        match next.unwrap_or_else(|| error(418, "TheScriptHasEnded")) {
            Reply::Send(text) => stream.get_mut().write_all(text.as_bytes())?,
            Reply::SendAndClose(text) => return stream.get_mut().write_all(text.as_bytes()),
            Reply::Stall => {}
        }
    }
}
