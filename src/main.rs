//! The `detfs` command.

fn main() -> std::process::ExitCode {
    detfs::run()
}
