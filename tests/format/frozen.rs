//! The frozen pools that have a manifest, and what each of them must be able to do.
//! freeze.py shows what they hold.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use ring::digest::{SHA256, digest};

use crate::common::{Rig, SOURCE, Store, command, errors, files_under, noise, rebuilt, succeed};
use crate::spec::{Bucket, Reading};

pub(crate) struct Frozen {
    pub(crate) folder: PathBuf,
    pub(crate) disks: Vec<PathBuf>,
    manifest: String,
}

/// A copy of a frozen pool, on a machine that has never met it.
pub(crate) struct Thawed {
    pub(crate) rig: Rig,
    stores: Vec<Store>,
    options: String,
    manifest: String,
}

impl Frozen {
    pub(crate) fn named(name: &str) -> Self {
        let folder = Path::new(SOURCE).join("tests/data").join(name);
        let disks = (0..).map(|disk| folder.join(format!("d{disk}")));
        let disks = disks.take_while(|disk| disk.exists()).collect();
        Self { manifest: fs::read_to_string(folder.join("manifest")).unwrap(), folder, disks }
    }

    /// What the second reader makes of each disk.
    pub(crate) fn read(&self) -> Vec<Reading> {
        let key = fs::read_to_string(self.folder.join("key")).ok();
        let secret = key.as_ref().map(|key| key.trim_end().as_bytes());
        self.disks.iter().map(|disk| Reading::with_secret(disk, secret)).collect()
    }

    /// The same, and compares the files in the root, as it decodes them, with the manifest.
    pub(crate) fn decode(&self) -> Vec<Reading> {
        let readings = self.read();
        let hashes = self.manifest.lines().filter_map(|line| line.split_once(": SHA-256 "));
        let hashes: Vec<_> = hashes.filter(|(name, _)| !name.contains('/')).collect();
        assert!(hashes.len() >= 2);
        for (name, hash) in hashes {
            let own = digest(&SHA256, &Reading::file(&readings, name));
            let own: String = own.as_ref().iter().map(|byte| format!("{byte:02x}")).collect();
            assert_eq!(own, hash, "{name}");
        }
        readings
    }

    pub(crate) fn thaw(&self) -> Thawed {
        let buckets = self.disks.iter().filter(|disk| Bucket::at(disk).is_some());
        let stores: Vec<Store> = buckets.map(|objects| upload(objects)).collect();
        let mut rig = Rig::on_stores(&stores, self.disks.len() - stores.len());
        rig.variables.push(("DETFS_STATE_DIR", rig.top.join("state")));
        succeed(command("cp").arg("-rT").arg(&self.folder).arg(&rig.top));
        for folder in fs::read_to_string(rig.top.join("empty-folders")).unwrap_or_default().lines()
        {
            fs::create_dir_all(rig.top.join(folder)).unwrap();
        }
        let (key, mut options) = (rig.top.join("key"), "noatime,grace=1h".to_owned());
        if key.exists() {
            fs::set_permissions(&key, fs::Permissions::from_mode(0o600)).unwrap();
            options += &format!(",key_file={}", key.display());
        }
        Thawed { rig, stores, options, manifest: self.manifest.clone() }
    }
}

fn upload(objects: &Path) -> Store {
    let store = Store::new();
    for file in files_under(objects) {
        let key = file.strip_prefix(objects).unwrap().to_str().unwrap();
        store.write(key, &fs::read(&file).unwrap());
    }
    store
}

impl Thawed {
    /// Mounts the pool without some disks, and compares all that is in it with the manifest.
    pub(crate) fn mount(&self, access: &str, away: &[usize]) {
        let disks = (0..self.rig.disks.len()).filter(|disk| !away.contains(disk));
        let disks: Vec<_> = disks.map(|disk| self.rig.disks[disk].clone()).collect();
        self.rig.try_mount(&disks, &[], &format!("{access},{}", self.options)).unwrap();
        assert_eq!(self.describe(), self.manifest);
    }

    fn describe(&self) -> String {
        succeed(command(format!("{SOURCE}/tests/format/describe")).current_dir(&self.rig.mnt))
    }

    /// Writes a file, which joins the manifest.
    pub(crate) fn write(&mut self, name: &str) {
        let data = noise(name.len() as u64, 100_000);
        fs::write(self.rig.path(name), &data).unwrap();
        fs::File::open(self.rig.path(name)).unwrap().sync_all().unwrap();
        assert!(fs::read(self.rig.path(name)).unwrap() == data);
        let now = self.describe();
        let others = now.lines().filter(|line| !line.starts_with(&format!("{name}: ")));
        assert_eq!(Vec::from_iter(others), Vec::from_iter(self.manifest.lines()));
        self.manifest = now;
    }

    /// Mounts it whole and finds no damage. Then loses the first `parity` disks, repairs them, writes
    /// on, and reads everything without the next as many.
    pub(crate) fn assert_lives_on(&mut self, parity: usize) {
        self.mount("rw", &[]);
        assert_eq!(self.rig.wait_state("healthy")["parity"], parity);
        let scrub =
            succeed(self.rig.detfs().args(["scrub", "--download", "--json"]).arg(&self.rig.mnt));
        assert_eq!(serde_json::from_str::<serde_json::Value>(&scrub).unwrap()["blocks_healed"], 0);
        assert_eq!(errors(&self.rig), vec![0; self.rig.disks.len()]);
        self.rig.unmount();

        for disk in 0..parity {
            self.stores.get(disk).map_or_else(|| self.rig.delete_disk(disk), Store::empty);
        }
        self.mount("rw", &[]);
        assert_eq!(self.rig.json("repair").0, 0);
        assert!(rebuilt(&self.rig.status()) > 0);
        self.write("written after the repair");
        self.rig.unmount();

        self.mount("ro", &Vec::from_iter(parity..2 * parity));
        self.rig.unmount();
    }
}
