//! Encoding speed on one thread, by its processor time, for each byte of user data.
//!
//!     cargo bench --bench codec --features bench-isal
//!
//! The feature links ISA-L (Debian's `libisal-dev`) and times its Reed-Solomon code, with the same
//! n and d, on the same bytes. The two take turns, so that both see the same noise, and the ratio
//! is the median over the turns.
//!
//! ISA-L before 2.31 has no GFNI. To time another build, name the directory that holds its
//! `libisal.so` in both `LIBRARY_PATH` and `LD_LIBRARY_PATH`. The first line printed says which ran.

use std::hint::black_box;

use detfs::code::{Code, Error, Geometry, Layout};

const DATA_BYTES: usize = 32 << 20;
const PAGE_BYTES: usize = 4096;
const TURNS: usize = 101;

/// Incompressible bytes that start on a page, like the filesystem's buffers.
struct Buffer {
    allocation: Vec<u8>,
    start: usize,
}

impl Buffer {
    fn new(length: usize) -> Buffer {
        let mut allocation = vec![0; length + PAGE_BYTES];
        fastrand::Rng::with_seed(1).fill(&mut allocation);
        let start = allocation.as_ptr().align_offset(PAGE_BYTES);
        allocation.truncate(start + length);
        Buffer { allocation, start }
    }

    fn bytes(&mut self) -> &mut [u8] {
        &mut self.allocation[self.start..]
    }
}

#[cfg(feature = "bench-isal")]
mod isal {
    use std::ffi::{CStr, c_char, c_int, c_void};

    use super::{Buffer, Geometry};

    #[link(name = "isal")]
    unsafe extern "C" {
        fn gf_gen_cauchy1_matrix(matrix: *mut u8, rows: c_int, columns: c_int);
        fn ec_init_tables(columns: c_int, rows: c_int, matrix: *const u8, tables: *mut u8);
        fn ec_encode_data(
            length: c_int,
            columns: c_int,
            rows: c_int,
            tables: *const u8,
            data: *const *const u8,
            parity: *const *mut u8,
        );
    }

    /// The version and the file of the library that was loaded.
    pub(super) fn description() -> String {
        // Looked up at run time, so that a library without it still links.
        // SAFETY: the name is a C string.
        let symbol = unsafe { libc::dlsym(libc::RTLD_DEFAULT, c"isal_get_version_str".as_ptr()) };
        let version = if symbol.is_null() {
            "of a version that it does not tell, as before 2.31".into()
        } else {
            // SAFETY: this is the function's signature, and it returns a static C string.
            unsafe {
                let version: extern "C" fn() -> *const c_char = std::mem::transmute(symbol);
                CStr::from_ptr(version()).to_string_lossy()
            }
        };
        let mut found = std::mem::MaybeUninit::<libc::Dl_info>::uninit();
        // SAFETY: on success `dladdr` fills `found`, whose file name is a C string.
        let file = unsafe {
            match libc::dladdr(ec_encode_data as *const c_void, found.as_mut_ptr()) {
                0 => "an unknown file".into(),
                _ => CStr::from_ptr(found.assume_init().dli_fname).to_string_lossy(),
            }
        };
        format!("ISA-L {version}, from {file}")
    }

    /// An encoder for `data_bytes` bytes, which it cuts into d shards of whole cache lines.
    pub(super) fn encoder(geometry: Geometry, data_bytes: usize) -> impl FnMut(&[u8]) {
        let (n, d, rows) = (geometry.n(), geometry.d(), geometry.parity());
        assert!(data_bytes.is_multiple_of(64 * d));
        let shard_bytes = data_bytes / d;
        let mut matrix = vec![0; n * d];
        let mut tables = vec![0; 32 * d * rows];
        // SAFETY: the matrix has n rows of d entries, and each entry below row d has its 32 bytes.
        unsafe {
            gf_gen_cauchy1_matrix(matrix.as_mut_ptr(), n as c_int, d as c_int);
            ec_init_tables(
                d as c_int,
                rows as c_int,
                matrix[d * d..].as_ptr(),
                tables.as_mut_ptr(),
            );
        }
        let mut parity = Buffer::new(rows * shard_bytes);
        move |data| {
            let data: Vec<_> = data[..data_bytes].chunks(shard_bytes).map(<[u8]>::as_ptr).collect();
            let parity: Vec<_> =
                parity.bytes().chunks_mut(shard_bytes).map(<[u8]>::as_mut_ptr).collect();
            let [length, d, rows] = [shard_bytes, d, rows].map(|count| count as c_int);
            // SAFETY: there are d inputs and `rows` outputs of `length` bytes, as the tables expect.
            unsafe {
                ec_encode_data(length, d, rows, tables.as_ptr(), data.as_ptr(), parity.as_ptr())
            };
        }
    }
}

/// The processor time of this thread, which stands still while another process has the core.
fn thread_seconds() -> f64 {
    // SAFETY: a `timespec` is only integers, and the call writes nothing but it.
    let (status, time) = unsafe {
        let mut time: libc::timespec = std::mem::zeroed();
        (libc::clock_gettime(libc::CLOCK_THREAD_CPUTIME_ID, &mut time), time)
    };
    assert_eq!(status, 0, "cannot read the thread's clock");
    time.tv_sec as f64 + time.tv_nsec as f64 / 1e9
}

fn gigabytes_a_second(data: &[u8], encode: impl FnOnce(&[u8])) -> f64 {
    let start = thread_seconds();
    encode(black_box(data));
    data.len() as f64 / (thread_seconds() - start) / 1e9
}

fn median(samples: impl Iterator<Item = f64>) -> f64 {
    let mut samples: Vec<_> = samples.collect();
    samples.sort_by(f64::total_cmp);
    samples[samples.len() / 2]
}

fn measure(geometry: Geometry, symbol_bytes: usize) {
    let code = Code::new(geometry);
    let mut data = Buffer::new(geometry.data_symbols() * symbol_bytes);
    let data = &*data.bytes();
    let mut parity = Buffer::new(geometry.parity_symbols() * symbol_bytes);
    let mut ours = |data: &[u8]| {
        let encoded = code.encode_into(data, black_box(parity.bytes()));
        encoded.expect("the buffers were sized from the geometry");
    };
    #[cfg(feature = "bench-isal")]
    let mut peer = Some(isal::encoder(geometry, data.len()));
    #[cfg(not(feature = "bench-isal"))]
    let mut peer = None::<fn(&[u8])>;

    let (mut our_speeds, mut peer_speeds) = (Vec::new(), Vec::new());
    for _ in 0..TURNS {
        our_speeds.push(gigabytes_a_second(data, &mut ours));
        peer_speeds.extend(peer.as_mut().map(|peer| gigabytes_a_second(data, peer)));
    }
    let mebibytes = data.len() as f64 / f64::from(1 << 20);
    let speed = median(our_speeds.iter().copied());
    print!("{geometry:<14} {:>10} {mebibytes:>10.1} {speed:>10.2}", symbol_bytes >> 10);
    if peer.is_some() {
        let ratio = median(our_speeds.iter().zip(&peer_speeds).map(|(ours, peer)| ours / peer));
        println!(" {:>10.2} {ratio:>6.2}", median(peer_speeds.into_iter()));
    } else {
        println!(" {:>10} {:>6}", "-", "-");
    }
}

fn main() -> Result<(), Error> {
    #[cfg(feature = "bench-isal")]
    println!("{}", isal::description());
    println!("(n,d,m)        symbol KiB   data MiB detfs GB/s ISA-L GB/s  ratio");
    // The stripe that a pool with default settings writes.
    measure(Geometry::new(6, 4, 2)?, 1328 << 10);
    for (n, d, m) in [(6, 4, 2), (8, 6, 3), (12, 10, 3)] {
        let geometry = Geometry::new(n, d, m)?;
        measure(geometry, DATA_BYTES / geometry.data_symbols() / PAGE_BYTES * PAGE_BYTES);
    }
    for (n, d, m) in [(6, 4, 2), (8, 6, 3), (12, 10, 3), (9, 6, 3)] {
        let geometry = Geometry::new(n, d, m)?.with_layout(Layout::Ring)?;
        measure(geometry, DATA_BYTES / geometry.data_symbols() / PAGE_BYTES * PAGE_BYTES);
    }
    Ok(())
}
