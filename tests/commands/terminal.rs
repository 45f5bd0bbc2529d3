//! What a terminal of 80 columns shows, and that the README shows the same.

use crate::common::*;
use crate::shell::*;

/// A shell function that runs its argument on a terminal.
const ON_TERMINAL: &str =
    r#"terminal() { TERM=xterm script -qc "stty cols 80 rows 50; $1" /dev/null | tr -d '\r'; }"#;

fn on_terminal(rig: &Rig, line: &str) -> String {
    sh(
        &rig.top,
        &format!("unset NO_COLOR; {ON_TERMINAL}; terminal \"{}\"", line.replace("detfs", DETFS)),
    )
}

#[track_caller]
fn assert_fits(text: &str) {
    assert!(text.lines().all(|line| line.chars().count() <= 80), "{text}");
}

#[test]
fn every_help_page_fits() {
    let rig = Rig::blank(0);
    let top = detfs(&rig, "help", 0).out;
    assert_fits(&top);
    let listed = top.lines().skip_while(|line| *line != "Commands:").skip(1);
    let names: Vec<&str> = listed.map_while(|line| line.split_whitespace().next()).collect();
    assert!(names.contains(&"status") && names.last() == Some(&"help"), "{names:?}");
    for name in &names[..names.len() - 1] {
        let page = detfs(&rig, &format!("help {name}"), 0).out;
        assert_eq!(page, detfs(&rig, &format!("{name} --help"), 0).out);
        assert_fits(&page);
    }
}

#[test]
fn a_terminal_gets_colours_and_whole_words_and_a_pipe_neither() {
    let pool = Pool::new(&[48; 3], 3, &[], "");
    pool.unplug(&[1]);
    pool.wait_disk(1, "unplugged");
    pool.wait_state("degraded");
    let coloured = on_terminal(&pool, "detfs status mnt");
    assert_has(
        &coloured,
        &["\x1b[33mstate: degraded\x1b[0m", "\x1b[31munplugged\x1b[0m", "\x1b[32monline\x1b[0m"],
    );
    let words = |text: &str| text.split_whitespace().collect::<Vec<_>>().join(" ");
    for (line, code) in
        [("status mnt", 3), ("plan d?", 0), ("history mnt", 0), ("add mnt d0/inner", 2)]
    {
        let shown = on_terminal(&pool, &format!("NO_COLOR=1 detfs {line}"));
        assert_fits(&shown);
        let Ran { out, err, .. } = detfs(&pool, line, code);
        assert_eq!(words(&relative(&pool, &shown)), words(&(out + &err)));
        assert!(!shown.contains('\x1b'), "{shown}");
    }
}

/// Whether two words are the same, but for the pool's identity and for figures that depend on where
/// the stripes happened to be cut.
fn is_alike(one: &str, other: &str) -> bool {
    let is_identity = |word: &str| word.len() == 17 && word.ends_with(',');
    let figure = |word: &str| {
        word.trim_end_matches('%').parse::<f64>().ok().filter(|_| word.contains(['.', '%']))
    };
    let is_near = |(one, other): (f64, f64)| (one - other).abs() <= 1.0 + one * 0.15;
    one == other
        || (is_identity(one) && is_identity(other))
        || figure(one).zip(figure(other)).is_some_and(is_near)
}

#[test]
fn the_terminal_in_the_readme_is_true() {
    let readme = std::fs::read_to_string(format!("{SOURCE}/README.md")).unwrap();
    let pasted = readme.split_once("```console\n").unwrap().1.split_once("```").unwrap().0;
    let mut script = format!(
        "{ON_TERMINAL}
        export NO_COLOR=1
        mount -t tmpfs none /mnt; mount -t tmpfs none /srv
        for disk in /mnt/disk{{1..6}}; do mkdir $disk; mount -t tmpfs -o size=256m none $disk; done
        detfs mount --create -o grace=1h /mnt/disk{{1..6}}/tank /srv/tank
        head -c 80M /dev/urandom >/srv/tank/film
        detfs scrub /srv/tank >/dev/null\n"
    );
    for step in pasted.split("$ ").skip(1) {
        let (line, output) = step.split_once('\n').unwrap();
        if let Some(state) =
            output.lines().find(|row| row.contains("state: ")).filter(|_| line.contains("status"))
        {
            script += &format!("until detfs status | grep -qx '{state}'; do sleep 0.1; done\n");
        }
        // The progress bar is erased once the work is done.
        script += &format!("echo '$ {line}'; terminal 'exec 2>/dev/null; {line}'\n");
    }
    let shown = alone(&Rig::blank(0), &script);
    let is_same_line = |(one, other): (&str, &str)| {
        let [one, other] = [one, other].map(|line| line.split_whitespace().collect::<Vec<_>>());
        one.len() == other.len() && one.iter().zip(other).all(|(one, other)| is_alike(one, other))
    };
    let is_same = shown.lines().count() == pasted.lines().count()
        && shown.lines().zip(pasted.lines()).all(is_same_line);
    assert!(is_same, "README.md should have:\n{shown}");
}
