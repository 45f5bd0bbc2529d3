//! Reads files from the shards of all disks, as docs/format.md and docs/code.md say.

use super::{Reading, Stripe, assert_zeros, key_parts, record, schemas, take};

/// The sets of `count` nodes from `first` to `last`, in lexicographic order.
fn sets(first: u64, last: u64, count: u64) -> Vec<Vec<u64>> {
    if count == 0 {
        return vec![Vec::new()];
    }
    let from = |node| {
        sets(node + 1, last, count - 1).into_iter().map(move |rest| [vec![node], rest].concat())
    };
    (first..=last).flat_map(from).collect()
}

/// The group and the node of every stored symbol, in the order of the groups.
fn stored_symbols(layout: u64, [n, d, m]: [u64; 3]) -> Vec<(Vec<u64>, u64)> {
    let members = |bits: u64| (0..n).filter(|node| bits >> node & 1 == 1).collect::<Vec<_>>();
    let groups: Vec<_> = match layout {
        0 => sets(0, n - 1, m + 1),
        1 => {
            let gray = (0..1_u64 << n).map(|place| members(place ^ (place / 2)));
            gray.filter(|group| group.len() as u64 == m + 1).collect()
        }
        _ => panic!("no such layout: {layout}"),
    };
    let is_in_frame = |node: u64, other: u64| match layout {
        0 => other <= d && other != node.min(d),
        _ => (node + n - other) % n <= d,
    };
    let pairs = groups.iter().flat_map(|group| group.iter().map(|&node| (group.clone(), node)));
    let is_stored = |(group, node): &(Vec<u64>, u64)| {
        group.iter().all(|other| other == node || is_in_frame(*node, *other))
    };
    pairs.filter(is_stored).collect()
}

impl Reading {
    /// The key and the fields of each record of a table.
    fn table(&self, table: u8) -> impl Iterator<Item = (Vec<u64>, Vec<u64>)> {
        let entries = self.records.iter().filter(move |(key, _)| key[0] == table);
        entries.map(move |(key, value)| (key_parts(key), record(&schemas(table).1, value)))
    }

    fn get(&self, table: u8, key: u64) -> Option<Vec<u64>> {
        self.table(table).find(|(own, _)| *own == [key]).map(|(_, fields)| fields)
    }

    /// The disk with the current root and the longest journal.
    pub(crate) fn newest(disks: &[Self]) -> &Self {
        disks.iter().max_by_key(|disk| disk.progress).unwrap()
    }

    /// A file in the root of a pool, from the readings of all its disks.
    pub(crate) fn file(disks: &[Self], name: &str) -> Vec<u8> {
        let newest = Self::newest(disks);
        let key = [&[3, 1, 1], name.as_bytes(), &[0]].concat();
        let inode = record("vv", &newest.records[&key])[0];
        let mut content = vec![0; newest.get(2, inode).unwrap()[4] as usize];
        for (key, extent) in newest.table(6).filter(|(key, _)| key[0] == inode) {
            let [start, offset, length] = [key[1], extent[1], extent[2]].map(|it| it as usize);
            let data = Self::user_data(disks, extent[0]);
            content[start..][..length].copy_from_slice(&data[offset..][..length]);
        }
        content
    }

    fn user_data(disks: &[Self], id: u64) -> Vec<u8> {
        let newest = Self::newest(disks);
        let Some(fields) = newest.get(10, id) else { return newest.journalled[&id].clone() };
        let Stripe { layout, geometry, size, stored, length, compression, .. } =
            Stripe::of(&fields);
        let mut shards: Vec<_> = (0..geometry[0])
            .map(|node| disks.iter().find_map(|disk| disk.payloads.get(&(id, node))).unwrap())
            .map(|payload| payload.chunks(size as usize))
            .collect();
        let mut padded = Vec::new();
        for (group, node) in stored_symbols(layout, geometry) {
            let symbol = shards[node as usize].next().unwrap();
            padded.extend_from_slice(if group.last() == Some(&node) { &[] } else { symbol });
        }
        assert!(shards.iter().all(|rest| rest.len() == 0));
        let (mut bytes, padding) = padded.split_at(stored as usize);
        assert_zeros(padding);
        let frames = newest.get(30, id);
        assert_eq!(frames.is_some(), stored < length);
        let Some([shift, _, lengths @ ..]) = frames.as_deref() else { return bytes.to_vec() };
        let mut data = vec![0; length as usize];
        assert_eq!(data.chunks(1 << shift).len(), lengths.len());
        for (frame, &compressed) in data.chunks_mut(1 << shift).zip(lengths) {
            let (plain, stored) = (frame.len(), take(&mut bytes, compressed));
            match (compressed, compression) {
                (0, _) => frame.copy_from_slice(take(&mut bytes, plain as u64)),
                (_, 1) => {
                    assert_eq!(lz4_flex::block::decompress_into(stored, frame).unwrap(), plain)
                }
                (_, 2) => assert_eq!(zstd_safe::decompress(frame, stored), Ok(plain)),
                _ => panic!("a frame of compression {compression}"),
            }
        }
        assert!(bytes.is_empty());
        data
    }
}
