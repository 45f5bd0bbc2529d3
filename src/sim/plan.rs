//! What a seed decides before it starts: the pool, the settings, and which troubles are in play.
//!
//! Each seed leaves out some faults and actions, so that those left meet more often.

use std::time::Duration;

use fastrand::Rng;

use super::encryption::{PASSPHRASE, source};
use super::fault::Fault;
use super::layout::in_either_layout;
use super::world::Features;
use crate::code::Geometry;
use crate::stripe::Compression;
use crate::volume::Settings;

const GEOMETRIES: [(usize, usize, usize); 14] = [
    (2, 1, 1),
    (3, 1, 1),
    (3, 2, 1),
    (3, 2, 2),
    (4, 2, 1),
    (4, 2, 2),
    (4, 3, 2),
    (5, 2, 2),
    (5, 3, 2),
    (5, 3, 3),
    (6, 3, 2),
    (6, 4, 2),
    (6, 4, 2),
    (7, 5, 3),
];

/// One entry of a seed's script. `Run::act` names the method that does each.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Action {
    Operate,
    Read,
    Sync,
    Wait,
    Work,
    Compact,
    Scatter,
    Remount,
    Shred,
    Crowd,
    Snapshot,
    ChangeCompression,
    Rewrap,
    AddMetadataOnly,
    Maintain,
    Reshape,
    // The rest are left out of a run without faults.
    Stop,
    Strike,
    Cure,
    Spare,
    Lose,
    Outage,
    Heal,
    Probe,
    RemoveSlowly,
    Starve,
    SeekAdvice,
    LoseMetadataOnly,
}

/// Each with its weight.
const ACTIONS: [(Action, usize); 21] = [
    (Action::Operate, 120),
    (Action::Read, 20),
    (Action::Sync, 40),
    (Action::Wait, 24),
    (Action::Work, 30),
    (Action::Compact, 12),
    (Action::Scatter, 5),
    (Action::Remount, 6),
    (Action::Maintain, 4),
    (Action::Reshape, 14),
    (Action::Stop, 36),
    (Action::Strike, 36),
    (Action::Cure, 10),
    (Action::Spare, 5),
    (Action::Lose, 8),
    (Action::Outage, 5),
    (Action::Heal, 6),
    (Action::Probe, 10),
    (Action::RemoveSlowly, 5),
    (Action::Starve, 2),
    (Action::SeekAdvice, 5),
];

#[derive(Clone, Debug)]
pub(super) struct Plan {
    pub(super) geometry: Geometry,
    pub(super) sizes: Vec<u64>,
    /// For each drive, the earlier one whose device it shares.
    pub(super) beside: Vec<Option<usize>>,
    pub(super) features: Features,
    /// How many of four drives are buckets.
    pub(super) buckets: u8,
    /// Whether `status` is put to the test between steps of background work too.
    pub(super) probes_work: bool,
    /// Other files leave the pool little more than its reserve.
    pub(super) short_of_room: bool,
    /// The size of the largest write.
    pub(super) scale: usize,
    pub(super) script: Vec<Action>,
    /// Empty in a run without faults.
    pub(super) faults: Vec<Fault>,
    pub(super) settings: Settings,
}

pub(super) fn geometry(random: &mut Rng, disks_max: usize) -> Geometry {
    let fitting: Vec<_> = GEOMETRIES.iter().filter(|(n, ..)| *n <= disks_max).collect();
    let &(n, d, m) = fitting[random.usize(..fitting.len())];
    in_either_layout(Geometry::new(n, d, m).expect("the listed geometries are valid"), random)
}

impl Plan {
    /// Disks of one size, and no script.
    pub(super) fn plain((n, d, m): (usize, usize, usize), disks: usize) -> Self {
        Self {
            geometry: Geometry::new(n, d, m).expect("the geometry is valid"),
            sizes: vec![4 << 20; disks],
            beside: Vec::new(),
            features: Features::default(),
            buckets: 0,
            probes_work: false,
            short_of_room: false,
            scale: 0,
            script: Vec::new(),
            faults: Vec::new(),
            settings: Settings::default(),
        }
    }

    pub(super) fn new(random: &mut Rng, faulty: bool) -> Self {
        let geometry = geometry(random, usize::MAX);
        let count = geometry.n() + [0, 0, 1, 1, 2, 3][random.usize(..6)];
        let (short_of_room, mixed) = (random.u8(..8) == 0, random.bool());

        let size = |_| {
            if mixed { random.u64(4..=12) << 20 } else { 4 << 20 }
        };
        let sizes = (0..count).map(size).collect();
        let devices = [1, count.div_ceil(2), count - 1, count][random.usize(..12).min(3)];
        let beside =
            (0..count).map(|drive| (drive >= devices).then_some(drive % devices)).collect();
        let features = Features {
            notices: random.bool(),
            births: random.bool(),
            binds: random.u8(..4) == 0,
            fstab: random.bool(),
        };

        let mut menu = Vec::new();
        for (action, weight) in &ACTIONS[..if faulty { ACTIONS.len() } else { 10 }] {
            if *action == Action::Operate || random.u8(..5) > 0 {
                menu.extend(std::iter::repeat_n(*action, *weight));
            }
        }
        let length = random.usize(20..70) * if faulty && random.u8(..32) > 0 { 1 } else { 4 };
        let mut script: Vec<_> = (0..length).map(|_| menu[random.usize(..menu.len())]).collect();
        if random.u8(..64) == 0 {
            script[length / 2] = Action::Shred;
        }
        if random.u8(..32) == 0 {
            script[length / 4] = Action::Crowd;
        }
        let mut faults = Fault::ALL.to_vec();
        random.shuffle(&mut faults);
        faults.truncate(if faulty { 1 << random.u8(..5) } else { 0 });

        let mut settings = Settings {
            atime: random.bool(),
            cache_bytes: [0, 0, 20_000, 1 << 20][random.usize(..4)],
            grace: Duration::from_secs(random.u64(..=5)),
            spare_after: Duration::from_secs([3, 20, 1800][random.usize(..3)]),
            scrub_every: (random.u8(..4) == 0).then_some(Duration::from_secs(60)),
            ..Settings::default()
        };
        let scale = if short_of_room { 200_000 } else { 3000 << random.u8(..5) };
        settings.limits.stripe_bytes = (scale / 4) << random.u8(..5);
        // Left as they are, these are bounded by the disks' reserve.
        if !short_of_room || random.bool() {
            settings.limits.journal_bytes = 16 << 10 << random.u8(..5);
            settings.limits.overlay_bytes = 4 << 10 << random.u8(..6);
        }
        // Half of the seeds get snapshots, in addition to their other actions.
        let mut apart = Rng::with_seed(!random.get_seed());
        if apart.bool() {
            for _ in 0..apart.usize(1..=length / 4) {
                script.insert(apart.usize(..=script.len()), Action::Snapshot);
            }
            settings.limits.snapshot_batch = 2 << apart.u8(..6);
        }
        // So do half of them compression, mostly in frames as small as their files.
        if apart.bool() {
            settings.compression = Compression::ALL[apart.usize(..4).min(2)];
            settings.limits.frame_shift = apart.u8(6..=16).min(apart.u8(6..=16));
            for _ in 0..apart.usize(..4) {
                script.insert(apart.usize(..=script.len()), Action::ChangeCompression);
            }
        }
        // And half of them are encrypted.
        if apart.bool() {
            settings.key = source(PASSPHRASE);
            faults.extend((faulty && apart.bool()).then_some(Fault::Forged));
            for _ in 0..apart.usize(..3) {
                script.insert(apart.usize(..=script.len()), Action::Rewrap);
            }
        }
        // A quarter of them get metadata-only disks, mostly enough for quick commits.
        if apart.u8(..4) == 0 || super::setting("DETFS_SIM_METADATA_ONLY") == Some(1) {
            for _ in 0..if faulty { apart.usize(..4) } else { 0 } {
                script.insert(apart.usize(..=script.len()), Action::LoseMetadataOnly);
            }
            for _ in 0..geometry.parity() + [0, 1, 1, 1, 1, 2][apart.usize(..6)] {
                script.insert(apart.usize(..=length / 8), Action::AddMetadataOnly);
            }
        }
        let probes_work = faulty;
        Self {
            geometry,
            sizes,
            beside,
            features,
            buckets: 0,
            probes_work,
            short_of_room,
            scale,
            script,
            faults,
            settings,
        }
    }
}
