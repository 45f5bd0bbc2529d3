//! Whiteouts, and the kernel's overlayfs, which needs them in its upper layer.

use rustix::fs::{CWD, RenameFlags, renameat_with};

use crate::common::*;

#[test]
fn a_rename_can_leave_a_whiteout() {
    let rig = mounted_with("");
    sh(&rig.mnt, "mkdir a; chgrp 500 a; chmod g+s a; mkdir a/dir; echo 1 > a/file; echo 2 > taken");
    let rename = |from, to, flags| {
        errno(renameat_with(CWD, rig.path(from), CWD, rig.path(to), RenameFlags::WHITEOUT | flags))
    };
    assert_eq!(rename("a/file", "taken", RenameFlags::NOREPLACE), Some(libc::EEXIST));
    assert_eq!(rename("a/file", "taken", RenameFlags::empty()), None);
    assert_eq!(rename("a/dir", "dir", RenameFlags::NOREPLACE), None);
    let look = "stat -c '%F %t:%T %a %u:%g %h' a/file a/dir; stat -c %h a; cat taken; ls dir";
    let expected = "character special file 0:0 0 0:500 1\n".repeat(2) + "2\n1\n";
    assert_eq!(sh(&rig.mnt, look), expected);
    rig.remount("");
    assert_eq!(sh(&rig.mnt, look), expected);
}

#[test]
fn overlayfs_keeps_its_upper_layer_on_the_pool() {
    let rig = mounted_with("");
    sh(
        &rig.top,
        "mkdir -p lower/{dir,emptied} merged mnt/{upper,work}
         for name in moved deleted changed dir/inner emptied/old; do echo $name > lower/$name; done",
    );
    let in_overlay = |script: &str| {
        let layers = "lowerdir=$PWD/lower,upperdir=$PWD/mnt/upper,workdir=$PWD/mnt/work";
        let mount = format!("mount -t overlay -o {layers},redirect_dir=on overlay merged");
        sh(&rig.top, &mount);
        let (code, said) = rig.change(&["unmount"], &[]);
        assert!(code == 1 && said.contains("/merged has a layer"), "{said}");
        sh(&rig.top, &format!("(cd merged; {script}); umount merged"))
    };
    let look = "grep -r . | LC_ALL=C sort; ls -A emptied";
    let expected = "changed:changed\nchanged:more\nfolder/inner:dir/inner\nrenamed:moved\n";
    let change = "mv moved renamed; rm deleted; echo more >> changed; mv dir folder
                  rm -r emptied; mkdir emptied";
    assert_eq!(in_overlay(&format!("{change}; {look}")), expected);
    rig.remount("");
    assert_eq!(in_overlay(look), expected);
    assert_eq!(
        sh(&rig.path("upper"), "stat -c '%F %t:%T' moved deleted dir"),
        "character special file 0:0\n".repeat(3)
    );
}
