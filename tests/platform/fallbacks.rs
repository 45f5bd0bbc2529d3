//! What detfs does where `O_DIRECT`, `statx` or inotify is not to be had.

use std::fs;

use crate::common::*;

#[test]
fn a_disk_that_refuses_direct_reads_is_read_through_the_cache() {
    let mut rig = Rig::on_tmpfs(&[DISK_MIB; 6]);
    let front = rig.top.join("front");
    fs::create_dir(&front).unwrap();
    let disk = FaultyDisk::mount(&rig.disks[0], &front);
    rig.disks[0] = front.join("pool");
    rig.init(&[]);
    stock(&rig, 2);
    // Most filesystems return the first error. ntfs3 returns the second for a compressed file.
    for errno in [libc::EINVAL, libc::EOPNOTSUPP] {
        for fault in [Fault::NoDirectOpen(errno), Fault::NoDirectRead(errno)] {
            disk.set(fault);
            let refusals = disk.failures();
            rig.remount(UNCACHED);
            assert_files(&rig, 0..2);
            assert_eq!(rig.json("scrub").0, 0, "{fault:?}");
            assert!(disk.failures() > refusals, "{fault:?} refused nothing");
            assert_eq!(errors(&rig), [0; 6], "{fault:?}");
        }
    }
}

/// Makes a system call fail in this thread and in the programs that it starts.
fn deny(call: libc::c_long, errno: i32) {
    let step = |code: u32, skip_if_not: u8, k: u32| libc::sock_filter {
        code: code as u16,
        jt: 0,
        jf: skip_if_not,
        k,
    };
    let mut steps = [
        // The number of the system call is at offset 0.
        step(libc::BPF_LD | libc::BPF_W | libc::BPF_ABS, 0, 0),
        step(libc::BPF_JMP | libc::BPF_JEQ | libc::BPF_K, 1, call as u32),
        step(libc::BPF_RET | libc::BPF_K, 0, libc::SECCOMP_RET_ERRNO | errno as u32),
        step(libc::BPF_RET | libc::BPF_K, 0, libc::SECCOMP_RET_ALLOW),
    ];
    let filter = libc::sock_fprog { len: steps.len() as u16, filter: steps.as_mut_ptr() };
    let mode = libc::c_ulong::from(libc::SECCOMP_MODE_FILTER);
    // SAFETY: `filter` and its steps outlive the call, which copies them.
    let result = unsafe { libc::prctl(libc::PR_SET_SECCOMP, mode, &raw const filter) };
    assert_eq!(result, 0, "{}", std::io::Error::last_os_error());
}

#[test]
fn without_statx_writes_work_and_a_deleted_file_is_still_noticed() {
    // An old kernel returns the first error, and a container with an old seccomp filter the second.
    for errno in [libc::ENOSYS, libc::EPERM] {
        let rig = Rig::on_tmpfs(&[DISK_MIB; 6]);
        rig.init(&[]);
        std::thread::scope(|scope| {
            scope.spawn(|| {
                deny(libc::SYS_statx, errno);
                deny(libc::SYS_inotify_init1, errno);
                rig.mount(UNCACHED);
            });
        });
        write_file(&rig, 0);
        assert_files(&rig, [0]);
        assert_eq!(rig.status()["state"], "healthy");
        assert_eq!(errors(&rig), [0; 6]);

        // With no inotify, and the names never missing, only a sync can notice this.
        for journal in ["detfs.journal.0", "detfs.journal.1"] {
            let (journal, copy) = (rig.disks[0].join(journal), rig.disks[0].join("copy"));
            fs::copy(&journal, &copy).unwrap();
            fs::rename(&copy, &journal).unwrap();
        }
        write_file(&rig, 1);
        wait_until("the deletion is noticed", || rig.log().contains("deleted while in use"));
    }
}
