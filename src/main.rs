//! The `chunkherd` command.

fn main() -> std::process::ExitCode {
    chunkherd::main()
}
