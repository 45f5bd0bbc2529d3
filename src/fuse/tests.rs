//! Snapshots that come and go under a real mount, behind the kernel's caches.

use std::fs::{self, File};
use std::io::ErrorKind;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::Path;
use std::sync::Arc;

use super::Adapter;
use crate::backend::Local;
use crate::code::Geometry;
use crate::service::Service;
use crate::volume::{Settings, Volume};

/// Mounts a pool, and runs a script that may change it directly too.
fn with_mount(settings: Settings, script: impl FnOnce(&Service, &Path)) {
    // SAFETY: this thread shares descriptors only with those that it starts from now on. A child of
    // another test would otherwise hold files of this mount between fork and exec.
    assert_eq!(unsafe { libc::unshare(libc::CLONE_FILES) }, 0);
    let scratch = tempfile::tempdir().unwrap();
    let [point, disks @ ..] = ["mnt", "d0", "d1"].map(|name| scratch.path().join(name));
    fs::create_dir(&point).unwrap();
    Volume::create(Arc::new(Local), &disks, Geometry::new(2, 1, 1).unwrap()).unwrap();
    let service = Service::open(&disks, settings).unwrap();
    let adapter = Adapter::new(service.volume(), Arc::default());
    let session = fuser::spawn_mount(adapter, &point, &fuser::Config::default()).unwrap();
    script(&service, &point);
    drop(session);
    service.close().unwrap();
}

fn names(directory: &Path) -> Vec<String> {
    let entries = fs::read_dir(directory).unwrap();
    entries.map(|entry| entry.unwrap().file_name().into_string().unwrap()).collect()
}

#[test]
fn a_snapshot_appears_and_goes_at_once_and_its_name_can_be_used_again() {
    with_mount(Settings::default(), |service, point| {
        let (snapshots, frozen) = (point.join(".snapshots"), point.join(".snapshots/s/dir/file"));
        let is_gone = || fs::metadata(&frozen).unwrap_err().kind() == ErrorKind::NotFound;
        fs::create_dir(point.join("dir")).unwrap();
        fs::write(point.join("dir/file"), "first").unwrap();
        fs::write(point.join("unread"), "unread").unwrap();
        // Until the first snapshot the name is like any other.
        assert!(is_gone());
        fs::create_dir(&snapshots).unwrap();
        fs::remove_dir(&snapshots).unwrap();
        assert!(is_gone());

        service.create_snapshot(Some("s"), None).unwrap();
        fs::write(point.join("dir/file"), "second").unwrap();
        assert_eq!(names(&snapshots), ["s"]);
        assert_eq!(fs::metadata(&snapshots).unwrap().nlink(), 3);
        assert_eq!(fs::read_to_string(&frozen).unwrap(), "first");
        let (number, open) =
            (fs::metadata(&frozen).unwrap().ino(), File::open(snapshots.join("s/unread")).unwrap());

        service.delete_snapshots(&["s"]).unwrap();
        service.create_snapshot(Some("s"), None).unwrap();
        assert_eq!(fs::read_to_string(&frozen).unwrap(), "second");
        assert_ne!(fs::metadata(&frozen).unwrap().ino(), number);
        assert_eq!(open.read_at(&mut [0], 0).unwrap_err().raw_os_error(), Some(libc::ESTALE));

        service.delete_snapshots(&["s"]).unwrap();
        assert!(is_gone() && names(&snapshots).is_empty());
    });
}

#[test]
fn a_setting_names_the_directory_and_a_long_list_of_snapshots_is_whole() {
    let settings = Settings { snapshot_directory: "history".into(), ..Settings::default() };
    with_mount(settings, |service, point| {
        fs::create_dir(point.join(".snapshots")).unwrap();
        let mut all: Vec<String> = (0..1000).map(|number| format!("{number:0100}")).collect();
        all.iter().for_each(|name| drop(service.volume().take_snapshot(Some(name), None).unwrap()));
        let deleted: Vec<String> = all.drain(100..700).collect();
        service.delete_snapshots(&deleted.iter().map(String::as_str).collect::<Vec<_>>()).unwrap();
        assert_eq!(names(&point.join("history")), all);
        assert_eq!(names(&point.join("history").join(&all[0])), [".snapshots"]);
        assert_eq!(names(point), [".snapshots"]);
    });
}
