//! The client against a mock that answers from a script, and against a real server.

mod mock;
mod real_server;
mod refusals;
mod requests;
mod tls;
