//! Acting as another user, in one thread only.

#[derive(Clone, Copy, Debug)]
pub(crate) struct User {
    pub(crate) uid: u32,
    pub(crate) gid: u32,
    pub(crate) groups: &'static [u32],
}

impl User {
    /// Does some work with this user's identity and a umask of 027.
    pub(crate) fn run<T: Send>(self, work: impl FnOnce() -> T + Send) -> T {
        let Self { uid, gid, groups } = self;
        let change_then_work = move || {
            // SAFETY: `groups` outlives the call that reads it. Unlike libc's wrappers, the raw
            // calls change only this thread.
            let results = unsafe {
                [
                    libc::syscall(libc::SYS_unshare, libc::CLONE_FS),
                    libc::syscall(libc::SYS_setgroups, groups.len(), groups.as_ptr()),
                    libc::syscall(libc::SYS_setresgid, gid, gid, gid),
                    libc::syscall(libc::SYS_setresuid, uid, uid, uid),
                ]
            };
            assert_eq!(results, [0; 4], "these tests must run as root");
            rustix::process::umask(0o027.into());
            work()
        };
        std::thread::scope(|scope| scope.spawn(change_then_work).join().unwrap())
    }
}
