//! The real machine behind the backend traits.

mod calls;
mod directory;
mod file;
mod lock;
mod machine;

pub(crate) use machine::Os;
