//! Byte for byte against `tests/data/vectors.json`, which an independent implementation wrote.

use serde_json::Value;

use crate::code::sets::NodeSet;
use crate::code::{Code, Geometry, Helper, Layout};
use crate::gf;

fn number(value: &Value) -> usize {
    value.as_u64().unwrap() as usize
}

fn bytes(hex: &Value) -> Vec<u8> {
    let hex = hex.as_str().unwrap();
    let byte = |at| u8::from_str_radix(&hex[at..at + 2], 16).unwrap();
    (0..hex.len()).step_by(2).map(byte).collect()
}

fn list<T>(value: &Value, item: fn(&Value) -> T) -> Vec<T> {
    value.as_array().unwrap().iter().map(item).collect()
}

fn cases() -> Vec<(Code, Value)> {
    let text = include_str!("../../../tests/data/vectors.json");
    let cases: Vec<Value> = serde_json::from_str(text).unwrap();
    assert_eq!(cases.len(), 11);
    let code = |case: &Value| {
        let [n, d, m] = ["n", "d", "m"].map(|key| number(&case[key]));
        Code::new(Geometry::new(n, d, m).unwrap())
    };
    cases.into_iter().map(|case| (code(&case), case)).collect()
}

/// W_holder(`nodes`), from whichever of the holder's symbols `known` gives.
fn evaluate(code: &Code, holder: usize, nodes: NodeSet, known: impl Fn(usize) -> Option<u8>) -> u8 {
    let terms = code.basis.express(holder, nodes).into_iter();
    let products = terms.filter_map(|(symbol, factor)| Some(gf::multiply(known(symbol)?, factor)));
    products.fold(0, |sum, product| sum ^ product)
}

#[test]
fn sizes_and_psi_match() {
    for (code, case) in cases() {
        let geometry = code.geometry();
        let sizes = [geometry.alpha(), geometry.beta(), geometry.data_symbols()];
        assert_eq!(sizes, ["alpha", "beta", "F"].map(|key| number(&case[key])));
        let each_e = |size: fn(Geometry, usize) -> usize| -> Vec<_> {
            (1..=geometry.parity()).map(|e| size(geometry, e)).collect()
        };
        assert_eq!(each_e(Geometry::joint_symbols), list(&case["beta_e"], number));
        assert_eq!(each_e(Geometry::sequential_symbols), list(&case["sequential_total"], number));
        let row = |node| (0..geometry.d()).map(|column| code.basis.psi(node, column)).collect();
        assert_eq!((0..geometry.n()).map(row).collect::<Vec<Vec<_>>>(), list(&case["psi"], bytes));
    }
}

#[test]
fn shards_match_as_stored_and_in_the_papers_basis() {
    for (code, case) in cases() {
        let shards = code.encode(&bytes(&case["data"])).unwrap();
        assert_eq!(shards, list(&case["stored"], bytes), "{code:?}");
        let columns = code.basis.labels(code.geometry().d());
        let row = |(node, shard): (usize, &Vec<u8>)| {
            let entry = |&column| evaluate(&code, node, column, |symbol| Some(shard[symbol]));
            columns.iter().map(entry).collect()
        };
        let rows: Vec<Vec<_>> = shards.iter().enumerate().map(row).collect();
        assert_eq!(rows, list(&case["psi_times_d"], bytes), "{code:?}");
    }
}

/// The paper's row of each node, as the vectors give it, in the ring layout's basis.
fn ring_shards(core: &Code, case: &Value) -> (Code, Vec<Vec<u8>>) {
    let ring = Code::new(core.geometry().with_layout(Layout::Ring).unwrap());
    let rows = list(&case["psi_times_d"], bytes);
    // Node d of the core layout stores the paper's row, so its frame gives the minors of Ψ.
    let shard = |(node, row): (usize, &Vec<u8>)| {
        let symbol =
            |&label| evaluate(core, core.geometry().d(), label, |column| Some(row[column]));
        ring.basis.labels(node).iter().map(symbol).collect()
    };
    let shards = rows.iter().enumerate().map(shard).collect();
    (ring, shards)
}

#[test]
fn the_ring_layout_encodes_to_the_papers_rows() {
    for (core, case) in cases() {
        let (ring, shards) = ring_shards(&core, &case);
        let slots = (0..ring.geometry().data_symbols()).map(|index| ring.data_slot(index));
        let data: Vec<_> = slots.map(|slot| shards[slot.node][slot.symbol]).collect();
        assert_eq!(ring.encode(&data).unwrap(), shards, "{ring:?}");
    }
}

#[test]
fn the_beta_symbols_sent_give_the_whole_row_times_xi() {
    for (core, case) in cases() {
        let geometry = core.geometry();
        let columns = core.basis.frame(geometry.d()).subsets(geometry.m() - 1);
        let ring = ring_shards(&core, &case);
        for (code, shards) in [(core, list(&case["stored"], bytes)), ring] {
            for projection in case["projections"].as_array().unwrap() {
                let [node, failed] = ["helper", "failed"].map(|key| number(&projection[key]));
                let sent = code.project(node, &shards[node], &[failed]).unwrap();
                assert_eq!(sent.len(), geometry.beta());
                let helper = Helper::new(&code.basis, node, &[failed]);
                let known = |symbol| Some(sent[helper.led_by(symbol)?]);
                let entry = |column: &NodeSet| match column.contains(failed) {
                    true => 0,
                    false => evaluate(&code, node, column.with(failed), known),
                };
                let row: Vec<_> = columns.iter().map(entry).collect();
                assert_eq!(row, bytes(&projection["row_times_xi"]), "{code:?}: {projection}");
            }
        }
    }
}
