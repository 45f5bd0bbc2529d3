//! The real machine behind the backend traits.

mod buckets;
mod calls;
mod directory;
mod drives;
mod file;
mod hints;
mod host;
mod lock;
mod machine;
mod notices;
mod position;

pub(crate) use machine::Local;
