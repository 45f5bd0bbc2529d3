//! The real machine behind the backend traits.

mod calls;
mod directory;
mod file;
mod lock;
mod machine;
mod prompt;

pub(crate) use machine::Os;
