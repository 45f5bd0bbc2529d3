//! Socket names: `detfs/TOPIC/RANDOM` in the abstract namespace.
//!
//! Such a name needs no directory and vanishes with its process. The random part keeps others from
//! taking it first; clients find it in the kernel's list of sockets.

use std::collections::BTreeSet;
use std::io;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixListener, UnixStream};
use std::time::Duration;

use rustix::net::{AddressFamily, SocketAddrUnix, SocketFlags, SocketType};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);

/// The topic of the daemon that serves a mount. Bind mounts share the device number.
pub(super) fn of_device(device: u64) -> String {
    format!("{}:{}", rustix::fs::major(device), rustix::fs::minor(device))
}

pub(in crate::daemon) fn bind(topic: &str) -> io::Result<UnixListener> {
    let mut random = [0; 8];
    rustix::rand::getrandom(&mut random, rustix::rand::GetRandomFlags::empty())?;
    UnixListener::bind_addr(&SocketAddr::from_abstract_name(format!(
        "detfs/{topic}/{:016x}",
        u64::from_ne_bytes(random)
    ))?)
}

pub(in crate::daemon) fn list(topic: &str) -> io::Result<BTreeSet<String>> {
    let table = std::fs::read("/proc/net/unix")?;
    let prefix = format!("detfs/{topic}/");
    let table = String::from_utf8_lossy(&table);
    let names = table.lines().filter_map(|line| Some(line.split_once(" @")?.1));
    Ok(names.filter(|name| name.starts_with(&prefix)).map(str::to_owned).collect())
}

/// Gives up on a listener that never accepts.
pub(super) fn connect(name: &str) -> io::Result<UnixStream> {
    let stream = UnixStream::from(rustix::net::socket_with(
        AddressFamily::UNIX,
        SocketType::STREAM,
        SocketFlags::CLOEXEC,
        None,
    )?);
    stream.set_write_timeout(Some(CONNECT_TIMEOUT))?;
    rustix::net::connect(&stream, &SocketAddrUnix::new_abstract_name(name.as_bytes())?)?;
    Ok(stream)
}
