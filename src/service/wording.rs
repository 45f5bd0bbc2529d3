//! Puts the advice into words: one piece for each problem, and none that contradicts another.
//!
//! Disks with the same problem share a sentence. What the pool knows is never left for the reader
//! to work out, and commands are given with their paths, so that they can be pasted.

use std::mem::discriminant;
use std::time::Duration;

use super::advice::Advice;
use super::prose::{listed, quoted};
use super::report::SnapshotStatus;
use crate::backend::is_url;
use crate::disk::how_to_give_up;
use crate::size::size;

const EXPIRY: &str = " Make sure that no lifecycle rule expires objects in the buckets.";

/// What the wording depends on, beside the advice. Paths are in the form that `printable` gives.
#[derive(Default)]
pub(super) struct Circumstances {
    /// `None` for a pool that a command has opened only for itself.
    pub(super) mountpoint: Option<String>,
    /// Whether changes could be made durable now, if the pool is mounted.
    pub(super) writable: bool,
    pub(super) grace: Duration,
    /// The disks that are not there to be read.
    pub(super) away: Vec<String>,
    /// Those of them that are still attached, so that the census may have counted their shards.
    pub(super) silent: Vec<String>,
    /// The disks that are attached, but have failed a request.
    pub(super) set_aside: Vec<String>,
    /// The paths that hold an old copy of their disk, which is left alone.
    pub(super) old_copies: Vec<String>,
    /// For each disk that is away and is looked for elsewhere than it was last seen, both paths.
    pub(super) last_seen: Vec<(String, String)>,
    pub(super) has_bucket: bool,
    /// The paths that this pool, which is a copy, leaves to its original.
    pub(super) originals: Vec<String>,
    /// The disks whose store cannot be used, each with the cause and the way out.
    pub(super) refusals: Vec<(String, String)>,
    /// The disks that are away, and whose shards are all on the others now.
    pub(super) vacated: Vec<String>,
    /// The disks that are being removed or replaced.
    pub(super) leaving: Vec<String>,
    /// The disks that are full while the others are not.
    pub(super) limiting: Vec<String>,
    pub(super) snapshots: SnapshotStatus,
    /// Whether any damaged file is in a snapshot, and whether any is not.
    pub(super) damage_in_snapshots: bool,
    pub(super) damage_is_live: bool,
}

pub(super) fn put_into_words(advice: &[Advice], now: &Circumstances) -> Vec<String> {
    let has = |test: fn(&Advice) -> bool| advice.iter().any(test);
    // Whatever else is wrong follows from these, and its usual cure would harm the other side.
    let is_outweighed = has(|it| matches!(it, Advice::TakenOver | Advice::DivergedAndNeeded(_)));
    let names_the_absent = has(names_absent);
    let is_said = |piece: &&Advice| match piece {
        Advice::TakenOver | Advice::DivergedAndNeeded(_) => true,
        _ if is_outweighed => false,
        Advice::BringBack(_) => !names_the_absent && !advice.contains(&Advice::WritesFail),
        Advice::WritesFail => !names_the_absent,
        Advice::MountForWriting => !advice.contains(&Advice::ChangeUnfinished),
        // The old copy may have what those files lack.
        Advice::DeleteDamaged if !now.old_copies.is_empty() => false,
        // Damaged metadata is the greater trouble, and has the same way out.
        Advice::Salvage | Advice::DeleteDamaged => !advice.contains(&Advice::MetadataDamaged),
        Advice::Unplugged(path) if now.refusals.iter().any(|(refused, _)| refused == path) => false,
        // The damage is cured by the disk's return, and not by a blank one in its place.
        Advice::Unplugged(_) | Advice::Unlisted(_) | Advice::RebuiltShortly(_) => !names_the_absent,
        Advice::MountToRebuild(_) => !names_the_absent,
        Advice::ChangeUnfinished => !advice.contains(&Advice::Wait),
        _ => true,
    };
    let mut said: Vec<&Advice> = advice.iter().filter(is_said).collect();
    let of_refusals =
        now.refusals.iter().map(|(path, _)| urgency(&Advice::Unplugged(path.clone())));
    let most_urgent = said.iter().map(|piece| urgency(piece)).chain(of_refusals).max();
    said.retain(|piece| Some(urgency(piece)) == most_urgent);

    let mut groups: Vec<(&Advice, Vec<&str>)> = Vec::new();
    for piece in said {
        let path = path_of(piece);
        let is_alike = |(first, paths): &&mut (&Advice, Vec<&str>)| {
            let is_vacated = |path: Option<&str>| now.vacated.iter().any(|it| Some(&**it) == path);
            let is_originals =
                |path: Option<&str>| now.originals.iter().any(|it| Some(&**it) == path);
            let is_old = |path: Option<&str>| now.old_copies.iter().any(|it| Some(&**it) == path);
            *first == piece
                || (path.is_some()
                    && discriminant(*first) == discriminant(piece)
                    && is_bucket(paths.first().copied()) == is_bucket(path)
                    && is_originals(paths.first().copied()) == is_originals(path)
                    && is_old(paths.first().copied()) == is_old(path)
                    && is_vacated(paths.first().copied()) == is_vacated(path))
        };
        match groups.iter_mut().find(is_alike) {
            Some((_, paths)) => paths.extend(path),
            None => groups.push((piece, path.into_iter().collect())),
        }
    }
    let stopped = advice.contains(&Advice::WritesFail);
    let say = |(piece, paths): &(&Advice, Vec<&str>)| {
        let last_seen = match piece {
            Advice::Unplugged(_) | Advice::Hung(_) | Advice::Foreign(_) => {
                now.about_last_seen(paths)
            }
            _ if names_absent(piece) || **piece == Advice::WritesFail => {
                now.about_last_seen(&Vec::from_iter(now.away.iter().map(String::as_str)))
            }
            _ => String::new(),
        };
        now.sentence(piece, paths, stopped)
            + &last_seen
            + now.about_expiry(piece)
            + &now.about_snapshots(piece)
    };
    let refused = |(path, why): &(String, String)| {
        format!("{path} cannot be used: {}.", why.trim_end_matches('.'))
            + &now.about_last_seen(&[path])
    };
    now.refusals.iter().map(refused).chain(groups.iter().map(say)).collect()
}

/// Whether a piece asks for all the disks that are away.
fn names_absent(piece: &Advice) -> bool {
    use Advice::*;
    matches!(piece, AcceptLoss | AcceptMinority | MetadataDamaged | Salvage | DeleteDamaged)
}

fn is_bucket(path: Option<&str>) -> bool {
    path.is_some_and(|path| is_url(path.as_ref()))
}

/// A piece is given only while none is more urgent. That keeps "nothing needs doing" from standing
/// beside something to do.
fn urgency(piece: &Advice) -> u8 {
    match piece {
        Advice::HadErrors(_) => 0,
        Advice::Wait => 1,
        Advice::RebuiltShortly(_) | Advice::BeingChanged(_) => 2,
        _ => 3,
    }
}

/// The disk that a piece is about, if it can share its sentence with others of its kind.
fn path_of(piece: &Advice) -> Option<&str> {
    use Advice::*;
    match piece {
        BringBack(path)
        | RebuiltShortly(path)
        | MountToRebuild(path)
        | Unlisted(path)
        | Unplugged(path)
        | Faulted(path)
        | Hung(path)
        | Diverged(path)
        | Foreign(path)
        | BeingChanged(path)
        | Split(path)
        | HadErrors(path)
        | DivergedAndNeeded(path) => Some(path),
        _ => None,
    }
}

impl Circumstances {
    /// A command on the mounted pool, in backquotes.
    fn command(&self, verb: &str, rest: &[&str]) -> String {
        let point = self.mountpoint.as_deref().unwrap_or("MOUNTPOINT");
        let words: Vec<String> = [point].iter().chain(rest).map(|word| quoted(word)).collect();
        format!("`detfs {verb} {}`", words.join(" "))
    }

    /// Tells the reader to run a command, and first to mount the pool if it is not mounted.
    fn run(&self, verb: &str, rest: &[&str]) -> String {
        let first = if self.mountpoint.is_some() { "" } else { "mount the pool and " };
        format!("{first}run {}", self.command(verb, rest))
    }

    fn mount_with(&self, what: &str) -> String {
        match self.mountpoint {
            Some(_) => format!("unmount the pool and mount it again {what}"),
            None => format!("mount the pool {what}"),
        }
    }

    /// Advice to bring back the disks that are away, if any are, and otherwise to do `last_resort`.
    fn bring_back_or(&self, last_resort: &str) -> String {
        if self.away.is_empty() {
            return format!("No disk is away, so {last_resort}.");
        }
        format!("Bring back {}; failing that, {last_resort}.", listed(&self.away))
    }

    fn how_to_make_room(&self) -> String {
        let add = self.run("add", &["NEW"]);
        if self.limiting.is_empty() {
            return format!("Delete files, free space on the disks, or {add}.");
        }
        if self.limiting.iter().all(|path| is_bucket(Some(path))) {
            return format!("Raise the size in the URL of {}, or {add}.", listed(&self.limiting));
        }
        format!("Free space on {}, or {add}.", listed(&self.limiting))
    }

    /// What to add about disks that may only be missing from an old list, with a space before it.
    fn about_last_seen(&self, paths: &[&str]) -> String {
        let own = self.last_seen.iter().filter(|(path, _)| paths.contains(&path.as_str()));
        let say = |(path, last): &(String, String)| {
            format!(
                " But first look at {last}, where the pool last had the disk: if it is there, mount with that in the place of {path}."
            )
        };
        own.map(say).collect()
    }

    /// What to add to a piece about lost objects, with a space before it.
    fn about_expiry(&self, piece: &Advice) -> &'static str {
        match piece {
            Advice::HadErrors(path) if is_bucket(Some(path)) => EXPIRY,
            Advice::DeleteDamaged | Advice::MetadataDamaged if self.has_bucket => EXPIRY,
            _ => "",
        }
    }

    /// What to add to a piece that asks for room, with a space before it.
    fn about_snapshots(&self, piece: &Advice) -> String {
        let SnapshotStatus { count, bytes_held, freeing, .. } = self.snapshots;
        if !matches!(piece, Advice::Full | Advice::MakeRoom { .. }) {
            return String::new();
        }
        let coming =
            if freeing { " The space of deleted snapshots is still coming back." } else { "" };
        if count == 0 {
            return coming.into();
        }
        let held = match bytes_held {
            0 => String::new(),
            bytes => format!(", and snapshots hold up to {} already", size(bytes)),
        };
        format!(
            "{coming} Deleting a file frees nothing while a snapshot has it{held}: see {}, and {}.",
            self.command("snapshot list", &[]),
            self.run("snapshot delete", &["NAME"])
        )
    }

    fn how_to_drop_damage(&self) -> String {
        let files = "delete the damaged files and restore them from a backup";
        let snapshots = format!(
            "copy out what you need of the snapshots that are named, and {}",
            self.run("snapshot delete", &["NAME"])
        );
        let drop = match (self.damage_in_snapshots, self.damage_is_live) {
            (false, _) => files.into(),
            (true, false) => snapshots,
            (true, true) => format!("{files}; then {snapshots}"),
        };
        let repair = self.run("repair", &[]);
        format!("put back any shards that were moved, and {repair}; if the damage stays, {drop}")
    }

    /// `paths` are the disks that the piece is about. `stopped` is whether writes fail.
    fn sentence(&self, piece: &Advice, paths: &[&str], stopped: bool) -> String {
        let (names, away) = (listed(paths), listed(&self.away));
        let choose = |one, several| if paths.len() == 1 { one } else { several };
        let (is, it, disk) = (choose("is", "are"), choose("it", "them"), choose("disk", "disks"));
        let old = paths.first().filter(|_| paths.len() == 1).unwrap_or(&"OLD");
        let replace = self.run("replace", &[old, "NEW"]);
        // A disk can be replaced only in a pool that can be written.
        let or_replace = if stopped { String::new() } else { format!(", or {replace}") };
        let salvage =
            format!("{}, and copy out what is left", self.mount_with("with `-o ro,salvage`"));
        let repair_offline = match self.mountpoint {
            Some(_) => self.mount_with("for writing"),
            None => "mount the pool, or run `detfs repair` on its disks".into(),
        };
        let writes = if stopped { ", and writes fail" } else { "" };
        let are_buckets = is_bucket(paths.first().copied());
        match piece {
            Advice::WritesFail if self.away.is_empty() => {
                "More disks are out of service than the pool can lose, so writes fail until some return.".into()
            }
            Advice::WritesFail => format!(
                "More disks are out of service than the pool can lose, so writes fail until some return. Bring back {away}."
            ),
            Advice::TakenOver => format!(
                "Another machine has taken the pool over, so nothing more is stored from here, and changes that had not reached the buckets are lost. Run {}.",
                self.command("unmount", &[])
            ),
            Advice::DivergedAndNeeded(_) => format!(
                "{names} {} written apart from this mount, which cannot stand without {it}. Delete nothing: {}.",
                choose("was", "were"),
                self.mount_with("with all its disks")
            ),
            Advice::AcceptLoss if !self.silent.is_empty() => format!(
                "More disks are out of service than the pool can lose, so writes fail until some return, and reads may too. Bring back {away}."
            ),
            Advice::AcceptLoss if !self.set_aside.is_empty() => format!(
                "Too many disks are out of service to write, and reads may fail too. Bring back {}. If they will never take writes again, {}.",
                if away.is_empty() { "those disks" } else { &away },
                self.mount_with("with --accept-loss")
            ),
            Advice::AcceptLoss => format!(
                "Too many disks are out of service to write, but every file can still be read. Bring back {}. If they are gone for good, {}.",
                if away.is_empty() { "those disks" } else { &away },
                self.mount_with("with --accept-loss")
            ),
            Advice::AcceptMinority => format!(
                "No majority of the disks is present, or none large enough after a crash, so the pool mounts read-only. Bring back {}. If that cannot be done, and the pool was never written without the disks that are here, {}.",
                if away.is_empty() { "the others" } else { &away },
                self.mount_with("with --accept-minority")
            ),
            Advice::MountAgain => "Disks have come back since this read-only mount began: unmount the pool, and mount it again with all of them.".into(),
            Advice::MountForWriting => {
                format!("Some redundancy is missing. To have it rebuilt, {repair_offline}.")
            }
            Advice::MetadataDamaged => format!(
                "Part of the metadata is unreadable or inconsistent, so write nothing more. {}",
                self.bring_back_or(&match self.mountpoint {
                    Some(_) if self.writable => {
                        format!("{}; if the damage stays, {salvage}", self.run("repair", &[]))
                    }
                    _ => salvage.clone(),
                })
            ),
            Advice::Salvage => {
                format!("Some files cannot be read{writes}. {}", self.bring_back_or(&salvage))
            }
            Advice::DeleteDamaged => format!(
                "Some files{} cannot be read{writes}. {}",
                if self.damage_in_snapshots && !self.damage_is_live { " that only snapshots hold" } else { "" },
                self.bring_back_or(&self.how_to_drop_damage())
            ),
            Advice::MoreDamaged => "More files may be damaged than are listed.".into(),
            Advice::BringBack(_) => {
                format!("Bring back {names}: too few disks are left to rebuild {it}.")
            }
            Advice::RebuiltShortly(_) => format!(
                "{names} {is} empty or gone, and will be rebuilt after a grace period of {}. To begin now, {}.",
                humantime::format_duration(self.grace),
                self.run("repair", &[])
            ),
            Advice::MountToRebuild(_) => {
                format!("{names} {is} empty or gone. To have {it} rebuilt, {repair_offline}.")
            }
            Advice::Unlisted(_) | Advice::Unplugged(_) if self.vacated.contains(&names) => format!(
                "{names} is away, and its data was rebuilt on the other disks. Bring it back, or {}.",
                self.run("remove", &[old])
            ),
            Advice::Unlisted(_) if self.originals.iter().any(|path| paths.contains(&&**path)) => format!(
                "This pool is a copy, and {names} {} to its original. Name a copy of {it} too{or_replace}.",
                choose("belongs", "belong")
            ),
            Advice::Unlisted(_) => format!(
                "The {disk} last seen at {names} {is} not among those given. Name {it} too{or_replace}."
            ),
            Advice::Misplaced { path, beside: None, last_seen } => format!(
                "{path} is empty, and the disk last seen at {last_seen} is not rebuilt at a new prefix unasked. Check the URL; if you mean it, {}.",
                self.run("replace", &[path, path])
            ),
            Advice::Misplaced { path, beside: Some(beside), last_seen } if is_bucket(Some(path)) => format!(
                "{path} is in the same store as {beside}, so the disk last seen at {last_seen} is not rebuilt there. Check the URL; if you mean it, {}.",
                self.run("replace", &[path, path])
            ),
            Advice::Unplugged(_) | Advice::Hung(_) if are_buckets => format!(
                "{names} cannot be reached. Check the network and the server{or_replace}."
            ),
            Advice::Faulted(_) if are_buckets => format!(
                "Requests to {names} fail. Check the server, the bucket's quota, and that the key may write and delete{or_replace}."
            ),
            Advice::Misplaced { path, beside: Some(beside), last_seen } => format!(
                "{path} is on the same device as {beside}, so the disk last seen at {last_seen} is not rebuilt there. Check the path and its mount; if you mean it, {}.",
                self.run("replace", &[path, path])
            ),
            Advice::Unplugged(_) => format!(
                "{names} {is} unplugged. Mount the {disk} again, or {}{or_replace}.",
                choose("a blank one in its place", "blank ones in their place")
            ),
            Advice::Faulted(_) => format!(
                "Writes to {names} fail. Check the filesystem and its free space{or_replace}."
            ),
            Advice::Hung(_) => format!(
                "{names} {} not answer. Check the cable or connection{or_replace}.",
                choose("does", "do")
            ),
            Advice::Diverged(_) => format!(
                "{names} {} written apart from this pool, and may hold the only copy of some files. Mount that side with `-o ro,salvage` and copy those out; only then {}, to have {it} taken back.",
                choose("was", "were"),
                how_to_give_up(paths)
            ),
            Advice::Foreign(path) if self.old_copies.contains(path) => format!(
                "{names} {} an old copy. Put the pool's own {disk} back. If that cannot be done, delete no file: {} to have the copy brought up to date, with --accept-loss if the mount asks for that.",
                choose("holds", "hold"),
                self.mount_with("as it is")
            ),
            Advice::Foreign(_) => format!(
                "{names} {} something else, which may be somebody's only copy. Check the path, and put the right disk there or a blank one{or_replace}.",
                choose("holds", "hold")
            ),
            Advice::BeingChanged(_) => format!(
                "Files are being deleted from {names}. The pool checks and repairs {it} once that stops."
            ),
            Advice::Split(_) => format!(
                "Another device is mounted inside {names}, so the tolerance counts {it} as lost. Unmount the pool and move all of each disk onto one filesystem{or_replace}."
            ),
            Advice::HadErrors(_) => format!(
                "{names} {} had errors. If the counts keep rising, {replace}; {} resets them.",
                choose("has", "have"),
                self.command("clear", &[])
            ),
            Advice::Wait if self.leaving.is_empty() => {
                "The pool is being checked and repaired; nothing needs doing.".into()
            }
            Advice::Wait => format!(
                "The data of {} is going to the other disks; nothing needs doing.",
                listed(&self.leaving)
            ),
            Advice::MakeRoom { fsync_fails } => format!(
                "Repair is waiting for room{}. {}",
                if *fsync_fails { ", and fsync fails until it has some" } else { "" },
                self.how_to_make_room()
            ),
            Advice::Full if self.limiting.is_empty() => {
                format!("The pool has next to no room left. {}", self.how_to_make_room())
            }
            Advice::Full => format!(
                "The pool has next to no room left: some disks have room, but too few for a stripe. Delete files, free space on {}, or see `detfs plan` for a smaller width.",
                listed(&self.limiting)
            ),
            Advice::ChangeUnfinished => self.unfinished_change(),
            Advice::HeldUp(why) => format!("Background work is held up: {why}."),
            Advice::NotOnDisk(why) => format!("The latest changes are not on disk yet: {why}."),
        }
    }

    fn unfinished_change(&self) -> String {
        let change = match &self.leaving[..] {
            [] => "The conversion".into(),
            leaving => format!("Moving the data off {}", listed(leaving)),
        };
        let needed: Vec<&String> = (self.away.iter())
            .filter(|path| !self.leaving.contains(path) && !self.vacated.contains(path))
            .collect();
        let goes_on = if !needed.is_empty() {
            format!("It may have to wait for {}", listed(&needed))
        } else if self.mountpoint.is_none() || !self.writable {
            "It goes on once the pool is mounted for writing".into()
        } else {
            "It goes on by itself, as far as the disks have room".into()
        };
        format!("{change} is unfinished. {goes_on}.")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn words(advice: &[Advice], mounted: bool, away: &[&str]) -> Vec<String> {
        let now = Circumstances {
            mountpoint: mounted.then(|| "/my tank".into()),
            away: away.iter().map(|path| path.to_string()).collect(),
            ..Circumstances::default()
        };
        put_into_words(advice, &now)
    }

    #[test]
    fn nothing_needs_doing_never_stands_beside_something_to_do() {
        let advice = [Advice::Wait, Advice::HadErrors("/b".into()), Advice::Unplugged("/a".into())];
        assert_eq!(
            words(&advice, true, &["/a"]),
            [
                "/a is unplugged. Mount the disk again, or a blank one in its place, or run `detfs replace '/my tank' /a NEW`."
            ]
        );
    }

    #[test]
    fn one_problem_gets_one_piece_however_many_disks_it_has() {
        let both = |piece: fn(String) -> Advice| [piece("/a".into()), piece("/b".into())];
        assert_eq!(
            words(&both(Advice::MountToRebuild), false, &["/a", "/b"]),
            [
                "/a and /b are empty or gone. To have them rebuilt, mount the pool, or run `detfs repair` on its disks."
            ]
        );
        let lost = [&[Advice::WritesFail, Advice::AcceptLoss], &both(Advice::BringBack)[..]];
        let [said] = &words(&lost.concat(), true, &["/a", "/b"])[..] else { panic!("not one") };
        assert!(said.contains("Bring back /a and /b.") && said.contains("unmount"), "{said}");
    }

    #[test]
    fn a_store_is_never_to_be_mounted_and_its_refusal_is_always_named() {
        let url = || String::from("s3://b/p");
        for piece in [Advice::Unplugged, Advice::Faulted, Advice::Hung] {
            let said = words(&[piece(url()), piece("/a".into())], true, &[]);
            assert!(said.len() == 2 && said[0].contains("the server"), "{said:?}");
            assert!(["Mount", "filesystem", "cable"].iter().all(|word| !said[0].contains(word)));
        }
        let refusals = vec![(url(), "the key is wrong: correct it".into())];
        let now = Circumstances { refusals, ..Circumstances::default() };
        let named = "s3://b/p cannot be used: the key is wrong: correct it.";
        assert_eq!(put_into_words(&[Advice::Unplugged(url()), Advice::Wait], &now), [named]);
        assert_eq!(put_into_words(&[Advice::BringBack(url()), Advice::Salvage], &now)[0], named);
    }

    #[test]
    fn a_side_that_cannot_stand_is_told_to_delete_and_write_off_nothing() {
        let held_up = Advice::HeldUp("mount with --accept-loss".into());
        let advice = [Advice::AcceptLoss, Advice::DivergedAndNeeded("/a".into()), held_up];
        let [said] = &words(&advice, true, &["/a"])[..] else { panic!("not one") };
        assert!(said.contains("Delete nothing") && !said.contains("accept"), "{said}");
        let said = &words(&[Advice::Diverged("s3://b/p".into())], true, &[])[0];
        assert!(said.contains("detfs.meta/") && !said.contains("detfs.index"), "{said}");
    }

    #[test]
    fn no_file_is_called_readable_on_the_word_of_a_disk_that_fails() {
        let one = || vec!["/a".to_string()];
        let say = |now| put_into_words(&[Advice::AcceptLoss], &now).concat();
        let hung = say(Circumstances { away: one(), silent: one(), ..Default::default() });
        assert!(!hung.contains("every file") && !hung.contains("accept"), "{hung}");
        assert!(
            !say(Circumstances { set_aside: one(), ..Default::default() }).contains("every file")
        );
    }

    #[test]
    fn a_copy_is_not_told_to_name_its_originals_disks() {
        let now = Circumstances { originals: vec!["/a".into()], ..Default::default() };
        let said = put_into_words(&[Advice::Unlisted("/a".into())], &now).concat();
        assert!(said.contains("Name a copy of it"), "{said}");
    }

    #[test]
    fn an_old_list_and_a_lifecycle_rule_are_named_as_causes() {
        let (old, new) = ("s3://b/old".to_owned(), "s3://b/new".to_owned());
        let last_seen = vec![(old.clone(), new.clone())];
        let away = vec![old.clone()];
        let now = Circumstances { last_seen, away, has_bucket: true, ..Circumstances::default() };
        let say = |piece| put_into_words(&[piece], &now).concat();
        for piece in [Advice::Unplugged(old.clone()), Advice::Foreign(old), Advice::Salvage] {
            assert!(say(piece).contains("first look at s3://b/new"));
        }
        assert!(say(Advice::HadErrors(new)).contains("lifecycle rule"));
        assert!(say(Advice::DeleteDamaged).contains("lifecycle rule"));
        assert!(!say(Advice::HadErrors("/a".into())).contains("lifecycle rule"));
    }

    #[test]
    fn only_disks_that_are_away_are_asked_for() {
        assert!(!words(&[Advice::DeleteDamaged], true, &[])[0].contains("Bring back"));
        assert!(words(&[Advice::DeleteDamaged], true, &["/a"])[0].contains("Bring back /a;"));
    }
}
