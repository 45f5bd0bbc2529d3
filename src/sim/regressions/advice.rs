//! What `status` and refusals say, where that once misled the owner.

use super::pool;
use crate::scrub::Advice;
use crate::sim::fault::Fault;
use crate::sim::run::Run;

#[test]
fn a_directory_that_cannot_be_made_again_is_not_said_to_be_rebuilt_shortly() {
    let mut run = pool((3, 2, 2), 3, 0);
    run.harm(0, Fault::Deleted);
    run.ail(0, Fault::WriteError);
    (0..2).for_each(|_| run.attempt(|run| run.idle(6)));
    assert_eq!(run.service().assess().1, [Advice::Faulted("/mnt/0/disk".into())]);
    run.attempt(Run::mend);
}
