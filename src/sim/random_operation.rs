//! Chooses a user's next operation, by what the model's tree holds.

use fastrand::Rng;

use super::model::Tree;
use super::operation::{Data, Operation, skewed};
use crate::volume::{Kind, Replace};

/// Every snapshot is read whole after each mount, so more would be slow.
const SNAPSHOTS_MAX: usize = 4;

impl Operation {
    pub(super) fn on_snapshots(random: &mut Rng, tree: &Tree) -> Self {
        let mut names = (0..).map(|number| format!("s{number}"));
        let free = names.find(|name| !tree.snapshots.contains_key(name)).unwrap_or_default();
        match (random.choice(tree.snapshots.keys()).cloned(), random.u8(..10)) {
            (Some(name), choice) if choice < 2 || tree.snapshots.len() >= SNAPSHOTS_MAX => {
                Self::DeleteSnapshot(name)
            }
            (Some(name), 2 | 3) if tree.held.is_empty() => Self::RollBack(name, free),
            _ => Self::TakeSnapshot(free),
        }
    }

    /// `scale` is the size of the largest write.
    pub(super) fn random(random: &mut Rng, tree: &Tree, scale: usize) -> Self {
        let directories = tree.of_kind(Kind::Directory);
        let place = |random: &mut Rng, taken: bool| {
            let parent = directories[random.usize(..directories.len())];
            let old = random.choice(tree.nodes[&parent].entries.keys()).cloned();
            let new = vec![random.u8(b'a'..=b'h'); [1, 2, 9, 255][random.usize(..4)]];
            (parent, old.filter(|_| taken).unwrap_or(new))
        };
        let files = tree.of_kind(Kind::File);
        let Some(&file) = random.choice(&files) else {
            return Self::Make(place(random, false), libc::S_IFREG | 0o644, Vec::new());
        };
        let any = *random.choice(tree.nodes.keys()).unwrap_or(&file);
        let size = tree.nodes[&file].content.len();
        let (offset, length) = (random.usize(..=size + size / 8), skewed(random, scale));
        if !tree.snapshots.is_empty() && random.u8(..10) == 0 {
            let mut frozen = tree.with_snapshots();
            frozen.retain(|id, node| !id.is_live() && node.kind() == Kind::File);
            return match random.choice(frozen).filter(|_| random.u8(..3) > 0) {
                Some((source, node)) => Self::Share(
                    (source, random.usize(..=node.content.len())),
                    (file, offset),
                    length,
                ),
                None => Self::on_snapshots(random, tree),
            };
        }
        match random.u8(..100) {
            0..12 => Self::Make(place(random, false), libc::S_IFREG | 0o600, Vec::new()),
            12..15 => Self::Make(place(random, false), libc::S_IFDIR | 0o750, Vec::new()),
            15..17 => {
                let target = vec![b't'; skewed(random, 4095)];
                Self::Make(place(random, false), libc::S_IFLNK | 0o777, target)
            }
            17..20 => Self::Link(file, place(random, false)),
            20..27 => Self::Remove(place(random, true), random.u8(..5) == 0),
            27..33 => {
                let (taken, how) = (random.bool(), random.usize(..8));
                let (from, to) = (place(random, true), place(random, taken));
                match how {
                    0 => Self::Rename(from, to, Replace::No),
                    1 => Self::Whiteout(from, to, Replace::No),
                    2 | 3 => Self::Rename(from, to, Replace::Exchange),
                    4 => Self::Whiteout(from, to, Replace::Yes),
                    _ => Self::Rename(from, to, Replace::Yes),
                }
            }
            33..37 => Self::Truncate(file, offset),
            37..42 => Self::Punch(file, offset, length),
            42..48 => {
                let other = files[random.usize(..files.len())];
                let start = random.usize(..=tree.nodes[&other].content.len());
                Self::Share((other, start), (file, offset), length)
            }
            48..50 => Self::SetOwner(any, random.u32(1..1000)),
            50..57 => {
                let length = skewed(random, 20_000);
                let value = (random.u8(..4) > 0).then(|| Data::random(random, length - 1));
                Self::SetXattr(any, format!("user.{}", random.u8(..3)).into(), value)
            }
            57..61 if tree.held.contains(&file) => Self::Release(file),
            57..61 => Self::Open(file),
            61..75 => Self::Write(file, size, Data::random(random, length)),
            _ => Self::Write(file, offset, Data::random(random, length)),
        }
    }
}
