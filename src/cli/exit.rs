//! The exit codes.

use crate::service::PoolState;

pub(super) const DONE: u8 = 0;
pub(super) const FAILED: u8 = 1;
pub(super) const USAGE: u8 = 2;

/// The worse the state, the higher the code.
pub(super) fn exit_code(state: PoolState) -> u8 {
    match state {
        PoolState::Healthy => DONE,
        PoolState::Repairing | PoolState::Degraded => 3,
        PoolState::Damaged => 4,
    }
}
