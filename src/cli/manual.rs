//! Keeps the man pages and completions in `packaging/` equal to what the arguments say.
//! `DETFS_REGENERATE=1 cargo test --lib manual` writes them anew.

use std::collections::BTreeMap;
use std::path::Path;

use clap::CommandFactory;
use clap_complete::Shell;

use super::args::Cli;

fn generated() -> BTreeMap<String, Vec<u8>> {
    let mut files = BTreeMap::new();
    for (shell, name) in
        [(Shell::Bash, "detfs"), (Shell::Zsh, "_detfs"), (Shell::Fish, "detfs.fish")]
    {
        clap_complete::generate(
            shell,
            &mut Cli::command(),
            "detfs",
            files.entry(format!("completions/{name}")).or_default(),
        );
    }
    let mut top = Cli::command().disable_help_subcommand(true);
    top.build();
    let nested = top.get_subcommands().flat_map(clap::Command::get_subcommands);
    for command in top.get_subcommands().chain(nested).chain([&top]) {
        let page = clap_mangen::Man::new(command.clone()).source("detfs");
        let name = format!("man/{}", page.get_filename());
        let mut text = Vec::new();
        page.render(&mut text).unwrap();
        let text =
            String::from_utf8(text).unwrap().replace(".SH EXTRA\nExamples:\n", ".SH EXAMPLES\n");
        let text = text
            .replace(".SH EXTRA\nMount options:\n", ".SH \"MOUNT OPTIONS\"\n")
            .replace("\n\nExamples:\n", "\n.SH EXAMPLES\n");
        let text = text.replace("\n\nExit codes:\n", "\n.SH \"EXIT STATUS\"\n");
        let text = text.replace(".SH EXTRA\n", ".SH NOTES\n");
        // Without the version, a release does not change the pages.
        let text = text.split(".SH VERSION").next().unwrap_or_default();
        files.insert(name, text.into());
    }
    files
}

#[test]
fn the_packaged_manual_is_current() {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("packaging");
    for (name, content) in generated() {
        let file = folder.join(&name);
        if std::env::var_os("DETFS_REGENERATE").is_some() {
            std::fs::create_dir_all(file.parent().unwrap()).unwrap();
            std::fs::write(&file, &content).unwrap();
        }
        assert!(
            std::fs::read(&file).unwrap() == content,
            "{name} is out of date: run this test with DETFS_REGENERATE=1"
        );
    }
}
