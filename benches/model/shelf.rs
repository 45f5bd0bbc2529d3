//! A set of modelled drives: their content, which is kept in memory, and the clock that they share.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rustix::fs::{MemfdFlags, memfd_create};

use crate::drive::Drive;

pub(crate) const DRIVE_BYTES: u64 = 16 << 30;

pub(crate) struct Shelf {
    drives: Vec<Mutex<Drive>>,
    images: Vec<File>,
    started: Instant,
    /// Real seconds for each second of the model.
    slowdown: f64,
    /// Whether answers wait for the time that they would take.
    paced: AtomicBool,
}

impl Shelf {
    pub(crate) fn new(count: usize, slowdown: f64) -> io::Result<Self> {
        let blank_image = |_| {
            let image = File::from(memfd_create("drive", MemfdFlags::CLOEXEC)?);
            image.set_len(DRIVE_BYTES)?;
            Ok(image)
        };
        Ok(Self {
            drives: (0..count).map(|_| Mutex::default()).collect(),
            images: (0..count).map(blank_image).collect::<io::Result<_>>()?,
            started: Instant::now(),
            slowdown,
            paced: AtomicBool::new(true),
        })
    }

    pub(crate) fn count(&self) -> usize {
        self.drives.len()
    }

    pub(crate) fn read(&self, drive: usize, offset: u64, bytes: &mut [u8]) -> io::Result<usize> {
        let done = self.ask(drive, |drive, now| drive.read(now, offset, bytes.len() as u64));
        let length = self.images[drive].read_at(bytes, offset)?;
        self.wait_until(done);
        Ok(length)
    }

    pub(crate) fn write(&self, drive: usize, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let done = self.ask(drive, |drive, now| drive.write(now, offset, bytes.len() as u64));
        self.images[drive].write_all_at(bytes, offset)?;
        self.wait_until(done);
        Ok(())
    }

    pub(crate) fn flush(&self, drive: usize) {
        self.wait_until(self.ask(drive, Drive::flush));
    }

    pub(crate) fn spin_down(&self) {
        self.drives.iter().for_each(|drive| drive.lock().spin_down());
    }

    pub(crate) fn set_paced(&self, paced: bool) {
        self.paced.store(paced, Ordering::Relaxed);
    }

    /// A line of JSON for each drive.
    pub(crate) fn stats(&self) -> io::Result<String> {
        let line = |drive: &Mutex<Drive>| Ok(serde_json::to_string(&drive.lock().work())? + "\n");
        self.drives.iter().map(line).collect()
    }

    /// Gives a drive a request, and returns when to answer it.
    fn ask(&self, drive: usize, request: impl FnOnce(&mut Drive, f64) -> f64) -> f64 {
        let mut drive = self.drives[drive].lock();
        let now = self.now();
        let done = request(&mut drive, now);
        if self.paced.load(Ordering::Relaxed) {
            return done;
        }
        drive.catch_up(now);
        now
    }

    fn now(&self) -> f64 {
        self.started.elapsed().as_secs_f64() / self.slowdown
    }

    fn wait_until(&self, moment: f64) {
        let seconds = (moment - self.now()) * self.slowdown;
        if seconds > 0.0 {
            std::thread::sleep(Duration::from_secs_f64(seconds));
        }
    }
}
