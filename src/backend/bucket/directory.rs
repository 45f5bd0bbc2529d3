//! Interface only, for the moment:
//! `bucket::open(store: Arc<dyn Store>, Options::local(name, size, lease)) -> io::Result<Arc<dyn Directory>>`.
//! `Local::open_shards` already asks the directory for its shards.
