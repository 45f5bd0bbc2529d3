//! The code for one geometry, as the stripe layer uses it: borrowed symbols and cached plans.
//!
//! All symbols of one call have the same length, and outputs are overwritten whole. A wrong count,
//! length or slot is a bug in the caller and panics; `buffers` checks what comes from outside.

use std::collections::BTreeSet;
use std::fmt;
use std::sync::{Arc, LazyLock};

use super::basis::Basis;
use super::cache::Cache;
use super::centre::Procedure;
use super::elimination::{Damage, Elimination};
use super::encoder::Encoder;
use super::program::Program;
use super::repair::Arrangement;
use super::sets::NodeSet;
use super::symbol_map::SymbolMap;
use super::{Content, Geometry, Layout, Recipe, RepairPlan, Slot, repair, ring};

/// The budget of each of a code's caches.
const CACHE_BYTES: usize = 8 << 20;
/// The budget of all the codes that `Code::shared` keeps, were all their caches full.
const SHARED_BYTES: usize = 200 << 20;

/// A set of slots as one bit for each, to serve as a key.
type Pattern = Vec<u64>;

pub(super) enum Encoding {
    Core(Encoder),
    Ring(Program),
}

/// Encodes, recovers and repairs stripes of one [`Geometry`]. Threads may share it.
pub struct Code {
    pub(super) basis: Basis,
    symbol_map: SymbolMap,
    pub(super) encoding: Encoding,
    recipes: Cache<(Slot, Pattern), Recipe>,
    eliminations: Cache<Pattern, Elimination>,
    /// Keyed by the failed nodes in the caller's order, and the arrangement.
    repairs: Cache<(Vec<usize>, Arrangement), RepairPlan>,
}

impl Code {
    /// Prepares the code's tables.
    pub fn new(geometry: Geometry) -> Code {
        let basis = Basis::new(geometry);
        let symbol_map = SymbolMap::new(&basis);
        Code {
            encoding: match geometry.layout() {
                Layout::Core => Encoding::Core(Encoder::new(&basis, &symbol_map)),
                Layout::Ring => Encoding::Ring(ring::encoder(&basis, &symbol_map)),
            },
            basis,
            symbol_map,
            recipes: Cache::new(CACHE_BYTES),
            eliminations: Cache::new(CACHE_BYTES),
            repairs: Cache::new(CACHE_BYTES),
        }
    }

    /// The geometry it was made for.
    pub fn geometry(&self) -> Geometry {
        self.basis.geometry
    }

    /// The process's one code for `geometry`, so that its plans are compiled once.
    pub(crate) fn shared(geometry: Geometry) -> Arc<Code> {
        // Each code is charged what its caches may grow to.
        const CODE_BYTES: usize = 3 * CACHE_BYTES;
        static CODES: LazyLock<Cache<Geometry, Code>> = LazyLock::new(|| Cache::new(SHARED_BYTES));
        CODES.get(&geometry).unwrap_or_else(|| {
            let code = Code::new(geometry);
            let encoder_bytes = match &code.encoding {
                Encoding::Core(_) => 0,
                Encoding::Ring(program) => program.size_bytes(),
            };
            CODES.insert(geometry, CODE_BYTES + encoder_bytes, code)
        })
    }

    /// The slot in which one of the F user symbols is stored, unencoded.
    pub(crate) fn data_slot(&self, user_symbol: usize) -> Slot {
        self.symbol_map.data_slot(user_symbol)
    }

    pub(crate) fn content(&self, slot: Slot) -> Content {
        self.symbol_map.content(slot)
    }

    /// Computes the nα − F parity symbols from the F user symbols.
    pub(crate) fn encode_parity(&self, data: &[&[u8]], parity: &mut [&mut [u8]]) {
        match &self.encoding {
            Encoding::Core(encoder) => encoder.run(data, parity),
            Encoding::Ring(program) => program.run(data, parity),
        }
    }

    /// How to compute `wanted`, which is one of `lost`, from slots that are not. `None` if and only
    /// if they do not determine it.
    pub(crate) fn recipe(&self, wanted: Slot, lost: &BTreeSet<Slot>) -> Option<Arc<Recipe>> {
        let Code { basis, symbol_map, .. } = self;
        // A recipe from a group is quicker to make than to look up, so it is not cached.
        if let Some(recipe) = Recipe::from_group(basis, symbol_map, wanted, lost) {
            return Some(Arc::new(recipe));
        }
        let key = (wanted, self.pattern(lost));
        if let Some(recipe) = self.recipes.get(&key) {
            return Some(recipe);
        }
        let direct = Recipe::from_check(basis, wanted, lost)
            .or_else(|| Recipe::from_column(basis, wanted, lost));
        let recipe = direct.or_else(|| {
            let damage = Damage { basis, symbol_map, lost };
            self.elimination(damage, &key.1).recipe(damage, wanted)
        })?;
        let size_bytes = recipe.size_bytes() + size_of_val(&*key.1);
        Some(self.recipes.insert(key, size_bytes, recipe))
    }

    fn elimination(&self, damage: Damage, pattern: &Pattern) -> Arc<Elimination> {
        self.eliminations.get(pattern).unwrap_or_else(|| {
            let solved = Elimination::new(damage);
            let size_bytes = solved.size_bytes() + size_of_val(&**pattern);
            self.eliminations.insert(pattern.clone(), size_bytes, solved)
        })
    }

    fn pattern(&self, lost: &BTreeSet<Slot>) -> Pattern {
        let alpha = self.geometry().alpha();
        let mut pattern = vec![0; (self.geometry().n() * alpha).div_ceil(64)];
        for bit in lost.iter().map(|slot| slot.node * alpha + slot.symbol) {
            pattern[bit / 64] |= 1 << (bit % 64);
        }
        pattern
    }

    /// The sequential repair of `failed` that reads least from disk. `rotation` shifts the order of
    /// the helpers, which evens out what they send over many stripes. `None` if fewer than d
    /// `survivors` are not failed, or if a list names a node that does not exist, or `failed` names
    /// one twice.
    pub(crate) fn repair_plan(
        &self,
        failed: &[usize],
        survivors: &[usize],
        rotation: usize,
    ) -> Option<Arc<RepairPlan>> {
        if failed.iter().chain(survivors).any(|&node| node >= self.geometry().n()) {
            return None;
        }
        let lost: NodeSet = failed.iter().copied().collect();
        if lost.count() < failed.len() {
            return None;
        }
        let survivors = survivors.iter().copied().collect::<NodeSet>().minus(lost);
        let key = (failed.to_vec(), repair::cheapest(&self.basis, lost, survivors, rotation)?);
        Some(self.repairs.get(&key).unwrap_or_else(|| {
            let Arrangement { order, helpers } = &key.1;
            let plan = RepairPlan::new(&self.basis, Procedure::Sequential, helpers, order, failed);
            self.repairs.insert(key, plan.size_bytes(), plan)
        }))
    }
}

impl fmt::Debug for Code {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "Code{}", self.geometry())
    }
}
