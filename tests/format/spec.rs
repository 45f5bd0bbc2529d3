//! A second reader of the format, written from docs/format.md and sharing no code with detfs.
//! It panics at any byte that the document does not account for.

mod bucket;
mod content;
mod keys;

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::Path;

use twox_hash::XxHash3_64;

pub(crate) use self::bucket::Bucket;
use self::keys::{Keys, decrypt};

/// Fields in the document's notation: `v` var, `b` byte, `[..]` list, `(..)` optional, `r` role,
/// `f` form of a stripe.
/// The label of each format version.
const LABELS: [&str; 2] = [
    "vv vv [vv] vv bbb v [v r [b] (v) b v]",
    "vv vv [vv] vv bbb v [v r [b] (v) b v vv [v] (v) (v) bbb] b",
];
const ROOT: &str = "vv (vv) b [bv] v bbb";
/// For each table, its key (`n` number, `s` name, `k` the key of a record) and its record.
const TABLES: [(&str, &str); 19] = [
    ("", "vvvvv"),
    ("n", "vvvv vv v vv vv vv vvv b"),
    ("ns", "vv"),
    ("nn", "v b [b]"),
    ("nnn", ""),
    ("nn", "vvv"),
    ("nnn", ""),
    ("nsn", "[b]"),
    ("n", ""),
    ("n", "f bbb vvv [v] [v] v b"),
    ("n", "vvv bb"),
    ("nn", ""),
    ("n", "vvv"),
    ("", "vv (vv vv) (v vv) b"),
    ("n", ""),
    ("nn", "v"),
    ("", "v"),
    ("n", "vv [b] [b]"),
    ("", "b vv"),
];
/// The record of table 18 whose key has no number.
const SCRUB_STOP: &str = "b (vv)";

/// The tables of snapshots, from number 20 on.
const SNAPSHOT_TABLES: [(&str, &str); 5] = [
    ("", "v (vvv) v (v) v v vv (vvv vvv v)"),
    ("n", "vvv [b] vv (v) b"),
    ("s", "v"),
    ("nk", ""),
    ("nnn", "v"),
];
/// The tables whose records are saved in those from number 25 on.
const SAVED: [u8; 5] = [2, 3, 4, 5, 8];

/// The tables of compression, from number 30 on.
const COMPRESSION_TABLES: [(&str, &str); 3] = [("n", "b [v]"), ("", "v"), ("", "bv")];

/// The schemas of a table's key and record.
fn schemas(table: u8) -> (String, String) {
    let (key, record) = match table {
        ..20 => TABLES[usize::from(table) - 1],
        20..25 => SNAPSHOT_TABLES[usize::from(table) - 20],
        30.. => COMPRESSION_TABLES[usize::from(table) - 30],
        _ => {
            let (key, record) = schemas(SAVED[usize::from(table) - 25]);
            return (format!("{key}n"), format!("({record})"));
        }
    };
    (key.into(), record.into())
}

/// The parts of a key, after the byte of its table.
fn key_parts(mut key: &[u8]) -> Vec<u64> {
    let schema = schemas(fixed(&mut key, 1) as u8).0;
    let mut parts = Vec::new();
    for kind in schema.chars() {
        let length = match kind {
            'k' => {
                assert!(SAVED.contains(&key[0]));
                return [parts, key_parts(key)].concat();
            }
            's' => key.iter().position(|&byte| byte == 0).unwrap() as u64 + 1,
            _ => fixed(&mut key, 1),
        };
        let digits = take(&mut key, length).iter();
        parts.push(digits.fold(0, |value: u64, &byte| value << 8 | u64::from(byte)));
    }
    assert!(key.is_empty());
    parts
}

fn take<'a>(bytes: &mut &'a [u8], count: u64) -> &'a [u8] {
    bytes.split_off(..count as usize).unwrap()
}

fn fixed(bytes: &mut &[u8], width: u64) -> u64 {
    take(bytes, width).iter().rev().fold(0, |value, &byte| value << 8 | u64::from(byte))
}

fn var(bytes: &mut &[u8]) -> u64 {
    match fixed(bytes, 1) {
        small @ ..251 => small,
        long => fixed(bytes, 2 << (long - 251)),
    }
}

/// Every number of a record in order, the counts of lists and options too.
fn fields(mut schema: &str, bytes: &mut &[u8]) -> Vec<u64> {
    let mut numbers = Vec::new();
    while let Some(field) = schema.chars().next() {
        schema = &schema[1..];
        if field == ' ' {
            continue;
        }
        let number = if field == 'b' { fixed(bytes, 1) } else { var(bytes) };
        numbers.push(number);
        if field == 'r' && number == 1 {
            numbers.extend(fields("(v)", bytes));
        } else if field == 'f' && number == 1 {
            numbers.extend(fields("bbv(bbbb bbbb bbbb bbbb)", bytes));
        } else if "[(".contains(field) {
            let mut depth = 1;
            let end = schema.find(|letter| {
                depth += i32::from("[(".contains(letter)) - i32::from("])".contains(letter));
                depth == 0
            });
            let (inner, rest) = schema.split_at(end.unwrap());
            numbers.extend((0..number).flat_map(|_| fields(inner, bytes)));
            schema = &rest[1..];
        }
    }
    numbers
}

fn record(schema: &str, mut bytes: &[u8]) -> Vec<u64> {
    let numbers = fields(schema, &mut bytes);
    assert!(bytes.is_empty(), "bytes are left after {schema}");
    numbers
}

fn place(path: &[u64]) -> u64 {
    path.iter().fold(0, |place: u64, part| {
        XxHash3_64::oneshot(&[place.to_le_bytes(), part.to_le_bytes()].concat())
    })
}

fn checksum(path: &[u64], bytes: &[u8]) -> u64 {
    XxHash3_64::oneshot(bytes) ^ place(path)
}

fn unstamp<'a>(path: &[u64], mut block: &'a [u8]) -> Option<&'a [u8]> {
    (fixed(&mut block, 8) == checksum(path, block)).then_some(block)
}

fn assert_zeros(bytes: &[u8]) {
    assert!(bytes.iter().all(|&byte| byte == 0));
}

/// A record of table 10.
struct Stripe<'a> {
    layout: u64,
    compression: u64,
    stored: u64,
    geometry: [u64; 3],
    size: u64,
    length: u64,
    salt: u64,
    seed: Vec<u8>,
    /// The fields from the first node's disk on.
    by_node: &'a [u64],
}

impl<'a> Stripe<'a> {
    fn of(record: &'a [u64]) -> Self {
        let (layout, compression, stored, seed, rest) = match *record {
            [0, ref rest @ ..] => (0, 0, None, &[][..], rest),
            [1, layout, compression, stored, has_seed, ref rest @ ..] => {
                let (seed, rest) = rest.split_at(16 * has_seed as usize);
                (layout, compression, Some(stored), seed, rest)
            }
            _ => panic!("no such form: {record:?}"),
        };
        let [n, d, m, size, length, salt, _, ref by_node @ ..] = *rest else { unreachable!() };
        let stored = stored.unwrap_or(length);
        let seed = seed.iter().map(|&byte| byte as u8).collect();
        Self { layout, compression, stored, geometry: [n, d, m], size, length, salt, seed, by_node }
    }
}

/// What one disk holds.
#[derive(Default)]
pub(crate) struct Reading {
    pub(crate) version: u64,
    pub(crate) features: u64,
    /// The numbers of the metadata-only disks, and of the quick disks among them.
    pub(crate) metadata_only: Vec<u64>,
    pub(crate) quick: Vec<u64>,
    /// How many members the pool has.
    members: u64,
    pool: u64,
    keys: Option<Keys>,
    /// That of the journal, in an encrypted pool.
    mark: Vec<u8>,
    records: BTreeMap<Vec<u8>, Vec<u8>>,
    pages: BTreeSet<u64>,
    pub(crate) height: u64,
    pub(crate) tables: BTreeSet<u8>,
    pub(crate) journal_cases: BTreeSet<u64>,
    /// The id of the root, and how many pages of its journal are in whole frames.
    pub(crate) progress: ([u64; 2], u64),
    /// The user data in the journal, by stripe.
    journalled: BTreeMap<u64, Vec<u8>>,
    /// The layout and the width of the stripes.
    pub(crate) shapes: BTreeSet<(u64, u64)>,
    /// The disks that the stripes say lack a shard.
    pub(crate) lacking: BTreeSet<u64>,
    /// The symbol size of each shard.
    pub(crate) shards: Vec<u64>,
    /// By stripe and node.
    payloads: BTreeMap<(u64, u64), Vec<u8>>,
}

impl Reading {
    pub(crate) fn of(disk: &Path) -> Self {
        Self::with_secret(disk, None)
    }

    pub(crate) fn with_secret(disk: &Path, secret: Option<&[u8]>) -> Self {
        let bucket = Bucket::at(disk);
        let read = |name: &str| match &bucket {
            Some(bucket) => bucket.read(name),
            None => fs::read(disk.join(name)).unwrap(),
        };
        let label = read("detfs.label.0");
        assert_eq!(label, read("detfs.label.1"));
        let mut label = unstamp(&[], label.strip_prefix(b"detfs\0\r\n").unwrap()).unwrap();
        let signed = label;
        let version = fixed(&mut label, 4);
        let features = if version == 1 { 0 } else { var(&mut label) };
        assert!(version == 1 || (features & 1 == 1 && features < 32), "features {features}");
        assert_eq!(features & 4 == 4, secret.is_some());
        let mut rest = label;
        let label = fields(LABELS[version as usize - 1], &mut rest);
        let mut list = || (0..var(&mut rest)).map(|_| var(&mut rest)).collect::<Vec<_>>();
        let [metadata_only, quick] =
            if features & 16 == 16 { [list(), list()] } else { Default::default() };
        let keys = secret.map(|secret| Keys::unwrap(label[1], &mut rest, secret));
        let signed = &signed[..signed.len() - rest.len()];
        assert_eq!(rest, keys.as_ref().map_or(Vec::new(), |keys| keys.mac(b'L', &[signed])));
        let mut reading = Self {
            version,
            features,
            metadata_only,
            quick,
            keys,
            members: label[11 + 2 * label[4] as usize],
            pool: label[1],
            ..Self::default()
        };

        let index = read("detfs.index");
        let [root, copy] = [0, 1].map(|slot| {
            let root =
                unstamp(&[reading.pool, b'R'.into(), slot], &index[slot as usize * 4096..][..4096])
                    .unwrap();
            let Some(keys) = &reading.keys else { return root };
            let (signed, mac) = root.split_at(4064 - 8);
            assert_eq!(mac, keys.mac(b'R', &[&[slot as u8], signed]));
            reading.mark = signed[4056 - 8..].to_vec();
            &signed[..4056 - 8]
        });
        assert_eq!(root, copy);
        let mut rest = root;
        assert!(fields("vv", &mut rest)[0] <= label[2], "the root's epoch is past the label's");
        let [mount, count, 1, top, sum, height, 1, second, bitmap_sum, end, _, journal, 1] =
            fields(ROOT, &mut rest)[..]
        else {
            panic!("not a complete root of one group");
        };
        assert_zeros(rest);
        assert_eq!(index.len() as u64, end * 8192);
        reading.height = height;
        reading.walk(&index, top, sum, height);
        let bitmap = reading.page(&index, 1 + second, bitmap_sum);
        assert_eq!(
            reading.pages,
            (0..65_536).filter(|page| bitmap[*page as usize / 8] >> (page % 8) & 1 == 1).collect()
        );

        reading.replay(&read(&format!("detfs.journal.{journal}")), [mount, count]);
        for (key, value) in reading.records.clone() {
            let table = key[0];
            let (key, value) = if key == [18] {
                (Vec::new(), record(SCRUB_STOP, &value))
            } else {
                (key_parts(&key), record(&schemas(table).1, &value))
            };
            reading.tables.insert(table);
            if table == 10 {
                reading.check_shard(disk, label[0], key[0], &value);
            }
        }
        reading
    }

    fn page<'a>(&self, index: &'a [u8], number: u64, sum: u64) -> &'a [u8] {
        let page = &index[number as usize * 8192..][..8192];
        let right = match &self.keys {
            Some(keys) => fixed(&mut &*keys.mac(b'P', &[&(number as u32).to_le_bytes(), page]), 8),
            None => checksum(&[self.pool, b'I'.into(), number], page),
        };
        assert_eq!(right, sum);
        page
    }

    /// Returns the least key beneath a page.
    fn walk(&mut self, index: &[u8], number: u64, sum: u64, height: u64) -> Vec<u8> {
        self.pages.insert(number);
        let stored = self.page(index, number, sum);
        let plain = self.keys.as_ref().map(|keys| {
            let key = keys.key(b'I', &[&(number as u32).to_le_bytes(), &stored[8160..8176]]);
            decrypt(&key, (0, 0), &[], &[&stored[..8160], &stored[8176..]].concat())
        });
        let (mut page, mut keys) = (plain.as_deref().unwrap_or(stored), Vec::new());
        for _ in 0..fixed(&mut page, 2) {
            let [key, mut value] =
                [fixed(&mut page, 2), fixed(&mut page, 2)].map(|length| take(&mut page, length));
            if height == 0 {
                self.records.insert(key.to_vec(), value.to_vec());
            } else {
                assert_eq!(
                    self.walk(index, fixed(&mut value, 4), fixed(&mut value, 8), height - 1),
                    key
                );
            }
            keys.push(key);
        }
        assert_zeros(page);
        assert!(keys.is_sorted());
        keys[0].to_vec()
    }

    fn replay(&mut self, journal: &[u8], id: [u64; 2]) {
        let mut frame = Vec::new();
        self.progress.0 = id;
        for (number, page) in (0..).zip(journal.chunks_exact(4096)) {
            let Some(page) = unstamp(&[self.pool, b'J'.into(), number], page) else {
                break;
            };
            let plain = self.keys.as_ref().map(|keys| {
                let (header, sealed) = page.split_at(32);
                assert_eq!(header[8..16], self.mark);
                let key = keys.key(b'J', &[&header[16..]]);
                [&header[..8], &decrypt(&key, (0, number), header, sealed)].concat()
            });
            let mut page = plain.as_deref().unwrap_or(page);
            let [mount, count, durable, length, flags] =
                [4, 4, 4, 2, 2].map(|width| fixed(&mut page, width));
            assert!([mount, count] == id && durable <= number && flags < 8);
            frame.extend(take(&mut page, length));
            assert_zeros(page);
            let whole = if flags & 1 == 1 { std::mem::take(&mut frame) } else { Vec::new() };
            if flags & 1 == 1 {
                self.progress.1 = number + 1;
            }
            let mut items = whole.as_slice();
            while !items.is_empty() {
                let case = var(&mut items);
                self.journal_cases.insert(case);
                match fields(["vv", "v", "vvv"][case as usize], &mut items)[..] {
                    [key, value] => {
                        drop(self.records.insert(
                            take(&mut items, key).to_vec(),
                            take(&mut items, value).to_vec(),
                        ))
                    }
                    [key] => drop(self.records.remove(take(&mut items, key))),
                    [stripe, offset, length] => {
                        let data = self.journalled.entry(stripe).or_default();
                        assert_eq!(offset, data.len() as u64);
                        data.extend(take(&mut items, length));
                    }
                    _ => unreachable!(),
                }
            }
        }
    }

    fn check_shard(&mut self, disk: &Path, number: u64, stripe: u64, record: &[u64]) {
        let Stripe { layout, geometry: [n, d, m], size, stored, salt, seed, by_node, .. } =
            Stripe::of(record);
        if self.metadata_only.contains(&number) {
            return assert!(!by_node[..n as usize].contains(&number));
        }
        self.shapes.insert((layout, n));
        let (disks, missing) = (&by_node[..n as usize], by_node[2 * n as usize + 1]);
        self.lacking
            .extend((0..n).filter(|node| missing >> node & 1 == 1).map(|it| disks[it as usize]));
        let Some(node) = (0..n).find(|&node| disks[node as usize] == number) else {
            return assert!(n < self.members, "a stripe of full width leaves out disk {number}");
        };
        let (pool, name) = (self.pool, format!("{stripe:016x}"));
        let file = fs::read(disk.join(format!(
            "detfs.shards.{pool:016x}.{number}/{}/{name}-{salt:08x}.{node}",
            &name[..13]
        )))
        .unwrap();
        let alpha = (0..m).fold(1, |ways, chosen| ways * (d - chosen) / (chosen + 1));
        assert_eq!(seed.is_empty(), self.keys.is_none());
        let name = [&stripe.to_le_bytes()[..], &(salt as u32).to_le_bytes(), &seed];
        let key = self.keys.as_ref().map(|keys| keys.key(b'S', &name));
        let (entry, stored) = if key.is_some() { (16, 0) } else { (8, stored) };
        let table_bytes = (64 + entry * alpha * size.div_ceil(4096))
            .next_multiple_of(if size % 4096 == 0 { 4096 } else { 1 });
        let mut rest = file.as_slice();
        let [mut table, payload] =
            [table_bytes, alpha * size].map(|length| take(&mut rest, length));
        assert_eq!(table, rest);
        assert_eq!(checksum(&[pool, stripe, salt, node], table), by_node[(n + 1 + node) as usize]);

        let mut header = unstamp(&[pool, stripe, salt, node], take(&mut table, 64))
            .unwrap()
            .strip_prefix(b"detshard")
            .unwrap();
        assert_eq!(
            [8, 8, 4, 4, 4, 1, 1, 1, 1, 1].map(|width| fixed(&mut header, width)),
            [pool, stripe, salt, size, stored, layout, n, d, m, node]
        );
        assert_zeros(header);
        let mut plain = Vec::new();
        for (block, bytes) in
            (0..).zip(payload.chunks(size as usize).flat_map(|symbol| symbol.chunks(4096)))
        {
            if let Some(key) = &key {
                plain.extend(decrypt(
                    key,
                    (node as u32, block),
                    &[],
                    &[bytes, take(&mut table, 16)].concat(),
                ));
            } else {
                assert_eq!(
                    fixed(&mut table, 8),
                    checksum(&[pool, stripe, salt, node, block], bytes)
                );
                plain.extend(bytes);
            }
        }
        assert_zeros(table);
        self.shards.push(size);
        self.payloads.insert((stripe, node), plain);
    }
}
