//! The public operations, on whole buffers.
//!
//! Every argument is checked here before the routines that the filesystem uses see it, so no
//! argument can cause a panic.

use std::borrow::Cow;
use std::collections::BTreeSet;

use super::centre::Procedure;
use super::sets::NodeSet;
use super::{Code, Content, Error, Helper, RepairPlan, Slot};

impl Code {
    /// `data` followed by the fewest zeros that make its length a multiple of F, as
    /// [`encode`](Self::encode) needs. Data that needs none is not copied.
    ///
    /// The shards do not record the first length. Keep it, and cut what is recovered back to it:
    ///
    /// ```
    /// use detfs::code::{Code, Geometry};
    ///
    /// let code = Code::new(Geometry::from_width_and_parity(6, 2)?);
    /// let data = b"of any length";
    /// let shards = code.encode(&code.pad(data))?;
    ///
    /// let mut recovered = code.recover(&[0, 2, 4, 5].map(|node| (node, &shards[node])))?;
    /// recovered.truncate(data.len());
    /// assert_eq!(recovered, data);
    /// # Ok::<(), detfs::code::Error>(())
    /// ```
    pub fn pad<'a>(&self, data: &'a [u8]) -> Cow<'a, [u8]> {
        match data.len().next_multiple_of(self.geometry().data_symbols()) - data.len() {
            0 => Cow::Borrowed(data),
            zeros => Cow::Owned([data, &vec![0; zeros]].concat()),
        }
    }

    /// Encodes F symbols of `data` into n shards of α symbols.
    ///
    /// # Errors
    /// If the length of `data` is not a multiple of F. [`pad`](Self::pad) makes it one.
    pub fn encode(&self, data: &[u8]) -> Result<Vec<Vec<u8>>, Error> {
        let geometry = self.geometry();
        let length = symbol_length(data, geometry.data_symbols())?;
        let mut parity = vec![0; geometry.parity_symbols() * length];
        self.encode_into(data, &mut parity)?;
        let stored = |slot| match self.content(slot) {
            Content::Data(index) => &data[index * length..][..length],
            Content::Parity(index) => &parity[index * length..][..length],
        };
        let shard = |node| self.slots(node).map(stored).collect::<Vec<_>>().concat();
        Ok((0..geometry.n()).map(shard).collect())
    }

    /// Encodes without copying: overwrites `parity` with the nα − F symbols of the shards that are
    /// not user data, node by node and then in the order stored.
    ///
    /// # Errors
    /// Unless `data` holds F symbols and `parity` nα − F, all of one length.
    pub fn encode_into(&self, data: &[u8], parity: &mut [u8]) -> Result<(), Error> {
        let geometry = self.geometry();
        let length = symbol_length(data, geometry.data_symbols())?;
        check_length(parity, geometry.parity_symbols(), length)?;
        let data = split(data, geometry.data_symbols());
        self.encode_parity(&data, &mut split_mut(parity, geometry.parity_symbols()));
        Ok(())
    }

    /// Recovers the data from any d or more shards, each given with its node.
    ///
    /// # Errors
    /// If there are fewer than d, a node is unknown or repeated, or they are not α symbols each.
    pub fn recover(&self, shards: &[(usize, impl AsRef<[u8]>)]) -> Result<Vec<u8>, Error> {
        let geometry = self.geometry();
        let too_few = Error::TooFewShards { given: shards.len(), d: geometry.d() };
        let present = self.check_nodes(shards.iter().map(|&(node, _)| node))?;
        if shards.len() < geometry.d() {
            return Err(too_few);
        }
        let length = symbol_length(shards[0].1.as_ref(), geometry.alpha())?;
        let mut stored = vec![Vec::new(); geometry.n()];
        for (node, shard) in shards {
            check_length(shard.as_ref(), geometry.alpha(), length)?;
            stored[*node] = split(shard.as_ref(), geometry.alpha());
        }
        let absent = (0..geometry.n()).filter(|&node| !present.contains(node));
        let lost: BTreeSet<_> = absent.flat_map(|node| self.slots(node)).collect();

        let read = |slot: &Slot| stored[slot.node][slot.symbol];
        let mut data = vec![0; geometry.data_symbols() * length];
        for (index, output) in split_mut(&mut data, geometry.data_symbols()).into_iter().enumerate()
        {
            let slot = self.data_slot(index);
            if present.contains(slot.node) {
                output.copy_from_slice(read(&slot));
            } else {
                let recipe = self.recipe(slot, &lost).ok_or(too_few.clone())?;
                recipe.apply(&recipe.inputs().iter().map(read).collect::<Vec<_>>(), output);
            }
        }
        Ok(data)
    }

    /// What `helper` sends to repair the `failed` nodes, in whatever order they are named: a basis
    /// of its shard's Ξ projection, [β<sub>e</sub>](super::Geometry::joint_symbols) symbols long.
    ///
    /// # Errors
    /// Unless `failed` names from 1 to n − d other nodes and `shard` holds α symbols.
    pub fn project(&self, helper: usize, shard: &[u8], failed: &[usize]) -> Result<Vec<u8>, Error> {
        self.check_repair(failed, &[helper])?;
        let length = symbol_length(shard, self.geometry().alpha())?;
        let helper = Helper::new(&self.basis, helper, failed);
        let stored = split(shard, self.geometry().alpha());
        let read: Vec<_> = helper.reads().iter().map(|&symbol| stored[symbol]).collect();
        if helper.is_selection() {
            return Ok(read.concat());
        }
        let mut sent = vec![0; helper.sends() * length];
        helper.project(&read, &mut split_mut(&mut sent, helper.sends()));
        Ok(sent)
    }

    /// Rebuilds the shard of one node (the paper's Theorem 1) from the [projections](Self::project)
    /// of any d helpers, each given with its node.
    ///
    /// # Errors
    /// Unless there are exactly d distinct helpers other than `failed`, with β symbols each.
    pub fn repair(
        &self,
        failed: usize,
        projections: &[(usize, impl AsRef<[u8]>)],
    ) -> Result<Vec<u8>, Error> {
        Ok(self.repair_joint(&[failed], projections)?.swap_remove(0))
    }

    /// Rebuilds the shards of `failed`, in that order (Theorem 2). Each of any d helpers gives its
    /// [projection](Self::project) for all of them.
    ///
    /// # Errors
    /// Unless there are from 1 to n − d failed nodes and exactly d helpers, all distinct, and each
    /// projection has its length.
    pub fn repair_joint(
        &self,
        failed: &[usize],
        projections: &[(usize, impl AsRef<[u8]>)],
    ) -> Result<Vec<Vec<u8>>, Error> {
        self.repair_by(Procedure::Joint, failed, projections)
    }

    /// Rebuilds the shards of `failed` one after another, each then helping with the rest
    /// (Theorem 3). The first of d helpers gives its [projection](Self::project) for the first
    /// failed node only, the second for the first two, and so on, which comes to
    /// [`sequential_symbols`](super::Geometry::sequential_symbols) in all.
    ///
    /// # Errors
    /// As for [`repair_joint`](Self::repair_joint).
    pub fn repair_sequential(
        &self,
        failed: &[usize],
        projections: &[(usize, impl AsRef<[u8]>)],
    ) -> Result<Vec<Vec<u8>>, Error> {
        self.repair_by(Procedure::Sequential, failed, projections)
    }

    fn repair_by(
        &self,
        procedure: Procedure,
        failed: &[usize],
        projections: &[(usize, impl AsRef<[u8]>)],
    ) -> Result<Vec<Vec<u8>>, Error> {
        let geometry = self.geometry();
        let helpers: Vec<_> = projections.iter().map(|&(node, _)| node).collect();
        self.check_repair(failed, &helpers)?;
        if helpers.len() != geometry.d() {
            return Err(Error::HelperCount { given: helpers.len(), d: geometry.d() });
        }
        let sends = |place| geometry.joint_symbols(procedure.served(place, failed).len());
        let length = symbol_length(projections[0].1.as_ref(), sends(0))?;
        let mut collected = Vec::new();
        for (place, (_, projection)) in projections.iter().enumerate() {
            check_length(projection.as_ref(), sends(place), length)?;
            collected.extend(split(projection.as_ref(), sends(place)));
        }
        let mut shards = vec![vec![0; geometry.alpha() * length]; failed.len()];
        let mut rebuilt: Vec<_> =
            shards.iter_mut().flat_map(|shard| split_mut(shard, geometry.alpha())).collect();
        RepairPlan::new(&self.basis, procedure, &helpers, failed, failed)
            .rebuild(&collected, &mut rebuilt);
        Ok(shards)
    }

    fn slots(&self, node: usize) -> impl Iterator<Item = Slot> {
        (0..self.geometry().alpha()).map(move |symbol| Slot { node, symbol })
    }

    fn check_repair(&self, failed: &[usize], helpers: &[usize]) -> Result<(), Error> {
        self.check_nodes(failed.iter().chain(helpers).copied())?;
        let (given, parity) = (failed.len(), self.geometry().parity());
        if given == 0 || given > parity {
            return Err(Error::FailureCount { given, parity });
        }
        Ok(())
    }

    fn check_nodes(&self, mut nodes: impl Iterator<Item = usize>) -> Result<NodeSet, Error> {
        let n = self.geometry().n();
        nodes.try_fold(NodeSet::default(), |seen, node| {
            if node >= n {
                Err(Error::NoSuchNode { node, n })
            } else if seen.contains(node) {
                Err(Error::RepeatedNode { node })
            } else {
                Ok(seen.with(node))
            }
        })
    }
}

fn symbol_length(buffer: &[u8], symbols: usize) -> Result<usize, Error> {
    let bytes = buffer.len();
    if !bytes.is_multiple_of(symbols) {
        return Err(Error::UnevenLength { bytes, symbols });
    }
    Ok(bytes / symbols)
}

fn check_length(buffer: &[u8], symbols: usize, length: usize) -> Result<(), Error> {
    let (bytes, expected) = (buffer.len(), symbols.saturating_mul(length));
    if bytes != expected {
        return Err(Error::WrongLength { bytes, expected });
    }
    Ok(())
}

/// Unlike `chunks`, this also cuts an empty buffer into `symbols` parts.
fn split(buffer: &[u8], symbols: usize) -> Vec<&[u8]> {
    let mut parts: Vec<_> = buffer.chunks((buffer.len() / symbols).max(1)).collect();
    parts.resize_with(symbols, Default::default);
    parts
}

fn split_mut(buffer: &mut [u8], symbols: usize) -> Vec<&mut [u8]> {
    let mut parts: Vec<_> = buffer.chunks_mut((buffer.len() / symbols).max(1)).collect();
    parts.resize_with(symbols, Default::default);
    parts
}
