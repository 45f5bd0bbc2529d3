//! The product's main job from end to end, with the default settings.

use std::path::Path;

use crate::common::*;

const LARGE_BYTES: usize = 1024 * MIB;
const DEFAULT_GRACE: &str = "grace=5s";
/// Names, kinds, modes, times and contents.
const DESCRIBE: &str = "find . -printf '%p %y %m %T@ %l\\n' | sort
                        find . -type f -print0 | sort -z | xargs -0 sha256sum";

fn assert_identical(rig: &Rig) {
    let description = |top: &Path| sh(&top.join("tree"), DESCRIBE);
    sh(&rig.mnt, "find tree -type f -exec dd if={} iflag=nocache count=0 status=none ';'");
    assert_eq!(description(&rig.mnt), description(&rig.top));
    assert_noise(&rig.path("large"), 1, LARGE_BYTES);
}

#[test]
fn two_disks_are_deleted_and_then_two_others() {
    let rig = Rig::blank(6);
    rig.init(&[]);
    rig.mount(DEFAULT_GRACE);
    let tree = rig.top.join("tree");
    std::fs::create_dir(&tree).unwrap();
    succeed(
        command("cp")
            .current_dir(SOURCE)
            .args(["-a", "src", "tests", "docs", "examples", "Cargo.toml"])
            .arg(&tree),
    );
    sh(&rig.top, "cp -a tree mnt/");
    write_noise(&rig.path("large"), 1, LARGE_BYTES);

    rig.delete_disk(1);
    rig.delete_disk(4);
    assert_identical(&rig);
    let status = rig.wait_state("healthy");
    assert_eq!(status["tolerance"], 2);
    rig.unmount();

    rig.delete_disk(0);
    rig.delete_disk(3);
    let shuffled = [5, 3, 1, 0, 4, 2].map(|disk| rig.disks[disk].clone());
    rig.try_mount(&shuffled, &[], DEFAULT_GRACE).unwrap();
    assert_identical(&rig);
    rig.unmount();
}

#[test]
fn the_narrated_example_runs() {
    let script = Path::new(SOURCE).join("examples/lose_two_disks.sh");
    let said = succeed(command(script).env("DETFS", DETFS).env("MEBIBYTES", "8"));
    assert_eq!(said.matches("Every file is identical.").count(), 2, "{said}");
}
