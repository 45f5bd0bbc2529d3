//! The worked example of Elyasi and Mohajer's paper, through the library: eight nodes, any four of
//! which hold everything, in mode 2.
//!
//!     cargo run --example paper_example
//!
//! The paper counts nodes from 1 and computes modulo 13. Here they count from 0 and the field is
//! GF(2^8), so the values differ and every count is the same.

use detfs::code::{Code, Error, Geometry};

/// Twenty symbols of one byte.
const DATA: &[u8] = b"determinant codes ok";

/// What each helper sent, with its node.
type Projections = Vec<(usize, Vec<u8>)>;

fn hex(symbols: &[u8]) -> String {
    let digits: Vec<_> = symbols.iter().map(|byte| format!("{byte:02x}")).collect();
    digits.join(" ")
}

/// Asks each helper for its projection for the failed nodes listed beside it.
fn collect(
    code: &Code,
    shards: &[Vec<u8>],
    requests: [(usize, &[usize]); 4],
) -> Result<Projections, Error> {
    let mut projections = Vec::new();
    for (helper, failed) in requests {
        let sent = code.project(helper, &shards[helper], failed)?;
        println!("  node {helper} sends {} symbols for {failed:?}: {}", sent.len(), hex(&sent));
        projections.push((helper, sent));
    }
    let total: usize = projections.iter().map(|(_, sent)| sent.len()).sum();
    println!("  the centre has collected {total} symbols");
    Ok(projections)
}

fn compare(shards: &[Vec<u8>], failed: &[usize], rebuilt: &[Vec<u8>]) {
    for (&node, shard) in failed.iter().zip(rebuilt) {
        assert_eq!(*shard, shards[node]);
        println!("  node {node} is back, exactly: {}", hex(shard));
    }
}

fn main() -> Result<(), Error> {
    let geometry = Geometry::new(8, 4, 2)?;
    let code = Code::new(geometry);
    println!(
        "The paper's (n,k,d) = (8,4,4) code in mode 2 has α = {}, β = {} and F = {}.",
        geometry.alpha(),
        geometry.beta(),
        geometry.data_symbols()
    );

    println!("\nEncode \"{}\":", DATA.escape_ascii());
    let shards = code.encode(DATA)?;
    for (node, shard) in shards.iter().enumerate() {
        println!("  node {node} stores {}", hex(shard));
    }

    println!("\nAny four nodes hold everything. From nodes 4, 5, 6 and 7, which hold only parity:");
    let recovered = code.recover(&[4, 5, 6, 7].map(|node| (node, &shards[node])))?;
    assert_eq!(recovered, DATA);
    println!("  \"{}\"", recovered.escape_ascii());

    println!("\nNode 5 fails (Theorem 1). Decoding would take all 20 symbols of the stripe.");
    let sent = collect(&code, &shards, [0, 1, 2, 3].map(|helper| (helper, &[5][..])))?;
    compare(&shards, &[5], &[code.repair(5, &sent)?]);

    println!("\nAny four helpers will do. Node 0 sends the same whoever the others are.");
    let sent = collect(&code, &shards, [0, 4, 6, 7].map(|helper| (helper, &[5][..])))?;
    compare(&shards, &[5], &[code.repair(5, &sent)?]);

    println!("\nNodes 5 and 6 fail (Theorem 2). Two single repairs would take 24 symbols.");
    let failed = &[5, 6][..];
    let sent = collect(&code, &shards, [0, 1, 2, 3].map(|helper| (helper, failed)))?;
    compare(&shards, failed, &code.repair_joint(failed, &sent)?);

    println!("\nThe same two in sequence (Theorem 3). Once back, node 5 stands in for node 0.");
    let sent = collect(&code, &shards, [(0, &[5]), (1, failed), (2, failed), (3, failed)])?;
    compare(&shards, failed, &code.repair_sequential(failed, &sent)?);
    Ok(())
}
