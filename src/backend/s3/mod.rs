//! The client for S3 servers: the URL of a disk, the credentials, and `Store` over HTTP.
//!
//! A request carries its signature and the key's id in its URL. So no error or log line may hold
//! that URL, nor any text of a server's answer, which may quote it.

mod address;
mod answers;
mod connections;
mod counters;
mod credentials;
mod environment;
mod failure;
mod resolver;
mod retries;
mod store;
#[cfg(test)]
mod tests;

pub(super) use address::Address;
#[cfg(any(fuzzing, test))]
pub(crate) use answers::fuzz;
pub(super) use environment::Environment;
pub(crate) use environment::{SECRET_VARIABLES, note_working_directory};
pub(super) use store::S3Store;
