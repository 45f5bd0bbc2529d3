//! detfs as the helper that mount(8) runs for the type `fuse.detfs`.

use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use super::args::MountHelper;
use super::exit::DONE;
use super::options::{Applied, Options, split_list, split_option};
use super::{commands, config, urls};
use crate::backend::{looks_like_url, resolve};
use crate::daemon;
use crate::error::{Error, Result};

pub(super) const FLAG: &str = "--mount-helper";
/// For a remount, mount(8) hands back what the mount table shows, and that includes these.
const ONLY_IN_REMOUNT: [&str; 3] = ["remount", "user_id", "group_id"];

pub(super) fn run(helper: &MountHelper) -> Result<u8> {
    let given: Vec<&str> = helper.options.iter().flat_map(|list| split_list(list)).collect();
    let remounting = given.contains(&"remount");
    let source = Path::new(&helper.source);
    if !remounting && !source.is_absolute() && !looks_like_url(source) {
        return Err(Error::Refused(
            "the source must be the absolute path of a config file, or of the disks joined by colons".into(),
        ));
    }
    if !remounting && !helper.fake && !daemon::is_background() {
        return commands::mount_in_background();
    }
    // Enter the namespace before resolving any path. The paths are meant in that namespace, and
    // resolving starts a thread, after which the kernel would refuse the move.
    if let Some(namespace) = &helper.namespace {
        daemon::enter_namespace(namespace)?;
    }
    if remounting { remount(helper, given) } else { mount(helper, given) }.map(|()| DONE)
}

fn mount(helper: &MountHelper, mut given: Vec<&str>) -> Result<()> {
    let source = Path::new(&helper.source);
    let bytes = helper.source.as_bytes();
    let mut options = if source.is_file() || !bytes.contains(&b':') && !source.is_dir() {
        config::load(source)?
    } else {
        Options { disks: urls::disks_of_source(bytes)?, ..Options::default() }
    };
    // mount(8) passes `rw` unless told `ro`, which must not undo a config file's `ro`.
    given.retain(|option| *option != "rw");
    apply(&mut options, &given, helper.sloppy)?;
    // `mount -a` knows a mounted entry by its source.
    options.flags.source.get_or_insert_with(|| helper.source.to_string_lossy().into_owned());
    options.mountpoint = Some(resolve(&helper.mountpoint));
    if helper.fake { Ok(()) } else { daemon::serve(&options.into_request(None)?, drop) }
}

/// The source comes from fstab or from the mount table, where it may be any name.
fn remount(helper: &MountHelper, mut given: Vec<&str>) -> Result<()> {
    let source = Path::new(&helper.source);
    // mount(8) knows nothing of a config file's flags, and a remount must not drop its `noexec`.
    // Its other keys wait for the next mount, as they always do.
    let mut options = Options::default();
    if source.is_absolute() && source.is_file() {
        options.flags = config::load(source)?.flags;
    }
    given.retain(|option| !ONLY_IN_REMOUNT.contains(&split_option(option).0));
    apply(&mut options, &given, helper.sloppy)?;
    let named = std::mem::take(&mut options.named);
    let request = options.into_request_at(resolve(&helper.mountpoint), None);
    daemon::remount(&request, &named, helper.fake)
}

fn apply(options: &mut Options, given: &[&str], sloppy: bool) -> Result<()> {
    for option in given {
        match options.apply_one(option).map_err(Error::Invalid)? {
            Applied::Yes => {}
            Applied::Unsupported(reason) if sloppy => log::warn!("left out under -s: {reason}"),
            Applied::Unsupported(reason) => return Err(Error::Invalid(reason)),
        }
    }
    Ok(())
}
