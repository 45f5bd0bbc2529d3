//! Reads labels, journals and indexes out of a bucket's objects, each a file named by its key.

use std::collections::BTreeMap;
use std::fs;
use std::path::Path;

use twox_hash::XxHash3_64;

use super::{fixed, unstamp};

const AREAS: [&str; 2] = ["detfs.meta", "detfs.bulk"];
const ZEROS: u64 = (1 << 32) - 1;
const LOST: u64 = (1 << 32) - 2;

/// The term's number and nonce, and the serial.
type Version = [u64; 3];

struct Header {
    size: u64,
    chain: Vec<Version>,
    objects: Vec<(u64, Version)>,
    extents: Vec<[u64; 4]>,
}

fn hex(digits: &str, count: usize) -> u64 {
    let number = u64::from_str_radix(digits, 16).unwrap();
    assert_eq!(digits, format!("{number:0count$x}"));
    number
}

fn term(digits: &str) -> [u64; 2] {
    [hex(&digits[..16], 16), hex(&digits[16..], 8)]
}

fn list<T>(bytes: &mut &[u8], item: impl Fn(&mut &[u8]) -> T) -> Vec<T> {
    (0..fixed(bytes, 4)).map(|_| item(bytes)).collect()
}

fn version(bytes: &mut &[u8]) -> Version {
    [8, 4, 8].map(|width| fixed(bytes, width))
}

pub(crate) struct Bucket<'a> {
    top: &'a Path,
    /// The greatest version of each file.
    newest: BTreeMap<String, Version>,
    /// Whether the lease of the greatest term is released.
    pub(crate) is_released: bool,
}

impl<'a> Bucket<'a> {
    /// `None` for a disk that is a directory.
    pub(crate) fn at(top: &'a Path) -> Option<Self> {
        let (mut newest, mut leases) = (BTreeMap::<String, Version>::new(), Vec::new());
        for entry in fs::read_dir(top.join(AREAS[0])).ok()? {
            let entry = entry.unwrap();
            let name = entry.file_name().into_string().unwrap();
            match name.split('-').collect::<Vec<_>>()[..] {
                ["lease", own, holder, seconds] => {
                    hex(holder, 16);
                    seconds.parse::<u64>().unwrap();
                    assert!(!fs::read_to_string(entry.path()).unwrap().is_empty());
                    leases.push((term(own), false));
                }
                ["released", own, "0" | "1"] => {
                    assert_eq!(fs::read(entry.path()).unwrap(), b"released");
                    leases.push((term(own), true));
                }
                _ => {
                    let [serial, own, file] = name.rsplitn(3, '.').collect::<Vec<_>>()[..] else {
                        panic!("no such key: {name}");
                    };
                    let [number, nonce] = term(own);
                    let greatest = newest.entry(file.into()).or_default();
                    *greatest = [number, nonce, hex(serial, 8)].max(*greatest);
                }
            }
        }
        let (last, is_released) = leases.into_iter().max().unwrap();
        assert!(newest.values().all(|version| version[..2] <= last[..]));
        Some(Self { top, newest, is_released })
    }

    fn object(&self, area: u64, file: &str, [number, nonce, serial]: Version) -> Vec<u8> {
        let key = format!("{}/{file}.{number:016x}{nonce:08x}.{serial:08x}", AREAS[area as usize]);
        fs::read(self.top.join(key)).unwrap()
    }

    fn header(&self, file: &str, own: Version) -> Header {
        let object = self.object(0, file, own);
        let (rest, mut length) = object.split_at(object.len() - 4);
        let (pages, header) = rest.split_at(rest.len() - fixed(&mut length, 4) as usize);
        assert_eq!(pages.len() % 4096, 0);
        let place = [&[XxHash3_64::oneshot(file.as_bytes())][..], &own].concat();
        let bytes = &mut unstamp(&place, header).unwrap();
        assert_eq!(fixed(bytes, 4), 1);
        let header = Header {
            size: fixed(bytes, 8),
            chain: list(bytes, version),
            objects: list(bytes, |bytes| (fixed(bytes, 1), version(bytes))),
            extents: list(bytes, |bytes| [4; 4].map(|width| fixed(bytes, width))),
        };
        assert!(bytes.is_empty() && header.chain.is_sorted());
        header
    }

    pub(crate) fn chain_length(&self, file: &str) -> usize {
        self.header(file, self.newest[file]).chain.len()
    }

    pub(super) fn read(&self, file: &str) -> Vec<u8> {
        let own = self.header(file, self.newest[file]);
        let chain: Vec<_> = own.chain.iter().map(|version| self.header(file, *version)).collect();
        // An object that only covered extents name may be gone, so none is read before the end.
        let mut pages = vec![None; own.size.div_ceil(4096) as usize];
        for header in chain.iter().chain([&own]) {
            for &[first, count, position, from] in &header.extents {
                assert_ne!(position, LOST, "a sound bucket has lost no page");
                let covered = pages.iter_mut().skip(first as usize).take(count as usize);
                for (page, from) in covered.zip(from as usize..) {
                    *page = (position != ZEROS).then(|| (header.objects[position as usize], from));
                }
            }
        }
        let (mut bytes, mut objects) = (vec![0; pages.len() * 4096], BTreeMap::new());
        for (page, source) in bytes.chunks_mut(4096).zip(pages) {
            let Some((id, from)) = source else { continue };
            let object = objects.entry(id).or_insert_with(|| self.object(id.0, file, id.1));
            page.copy_from_slice(&object[from * 4096..][..4096]);
        }
        bytes.truncate(own.size as usize);
        bytes
    }
}
