//! The metrics file and the packaged alert rules, judged by Prometheus's own `promtool`.

mod common;

use std::fs;

use common::*;

const RULES: &str = include_str!("../packaging/prometheus-alerts.yml");

/// Runs the command of detfs-metrics@tank.service, and returns its exit code and the checked file.
fn collect(rig: &Rig) -> (i32, String) {
    let unit = include_str!("../systemd/detfs-metrics@.service");
    let start = unit.lines().find_map(|line| line.strip_prefix("ExecStart=/usr/bin/detfs"));
    let arguments = start.unwrap().replace("/etc/detfs", ".");
    let code = sh(
        &rig.top,
        &format!("POOL=tank FOLDER=out code=0; '{DETFS}' {arguments} || code=$?; echo $code"),
    );
    sh(&rig.top, "promtool check metrics <out/detfs-tank.prom");
    (code.trim().parse().unwrap(), fs::read_to_string(rig.top.join("out/detfs-tank.prom")).unwrap())
}

fn configured() -> Rig {
    let rig = Rig::mounted();
    fs::write(rig.top.join("tank.toml"), format!("disks = {:?}\nmountpoint = 'mnt'", rig.disks))
        .unwrap();
    rig
}

#[test]
fn the_rules_fire_when_they_should_and_only_then() {
    sh(SOURCE.as_ref(), "promtool check rules --lint-fatal packaging/prometheus-alerts.yml");
    sh(SOURCE.as_ref(), "promtool test rules tests/data/alerts/*.yml");
    let (cases, manual) =
        (sh(SOURCE.as_ref(), "cat tests/data/alerts/*.yml"), include_str!("../docs/operating.md"));
    for alert in RULES.lines().filter_map(|line| line.trim().strip_prefix("- alert: ")) {
        assert!(cases.contains(alert) && manual.contains(alert), "{alert}");
    }
}

#[test]
fn the_rules_use_only_metrics_that_a_pool_has() {
    let rig = configured();
    let (_, metrics) = collect(&rig);
    let words = RULES.split(|letter: char| !letter.is_ascii_lowercase() && letter != '_');
    for name in words.filter(|word| word.starts_with("detfs_")) {
        assert!(metrics.contains(&format!("\n{name}{{")), "{name}");
    }
    sh(&rig.top, &format!("'{DETFS}' status --prometheus mnt >status || test $? = 3"));
    sh(&rig.top, "promtool check metrics <status");
    rig.unmount();
}

#[test]
fn a_pool_that_is_stopped_dead_or_misconfigured_is_down() {
    let rig = configured();
    let (code, metrics) = collect(&rig);
    assert!(code == 0 && metrics.contains("\ndetfs_up{name=\"tank\"} 1\n"), "{metrics}");
    let assert_down = |expected_code| {
        let (code, metrics) = collect(&rig);
        assert_eq!(code, expected_code);
        assert!(metrics.contains("\ndetfs_up{name=\"tank\"} 0\n"), "{metrics}");
        assert!(metrics.contains("\ndetfs_collected_") && !metrics.contains("pool="), "{metrics}");
    };
    rig.unmount();
    assert_down(0);
    rig.mount("");
    rig.kill();
    assert_down(1);
    fs::write(rig.top.join("tank.toml"), "nonsense").unwrap();
    assert_down(2);
}
