//! The real machine behind the backend traits.

mod calls;
mod directory;
mod drives;
mod file;
mod hints;
mod lock;
mod machine;
mod notices;

pub(crate) use machine::Local;
