//! Turns a command's outcome into one line and an exit code.

use std::{
    io::{self, Write},
    process::ExitCode,
};

use tonic::{Code, Status};

use super::output::safe;

/// A failure with an exit code of its own. Any other error exits with 1, or by its gRPC code.
#[derive(Debug, thiserror::Error)]
pub enum Exit {
    /// The command worked, and what it found is not well.
    #[error("{0}")]
    Attention(String),
    #[error("{0}")]
    NotFound(String),
}

const FAILED: u8 = 1;
const ATTENTION: u8 = 3;
const NOT_FOUND: u8 = 4;
const UNREACHABLE: u8 = 5;
const DENIED: u8 = 6;

pub fn report(outcome: anyhow::Result<()>, as_log: bool) -> ExitCode {
    let Err(error) = outcome else { return ExitCode::SUCCESS };
    if error.is::<super::output::ReaderLeft>() {
        return ExitCode::SUCCESS;
    }
    let line = one_line(&error);
    if as_log {
        tracing::error!("{line}");
    } else {
        // With standard error gone there is nobody left to tell.
        let _ = writeln!(io::stderr(), "error: {}", safe(&line));
    }
    code(&error).into()
}

fn code(error: &anyhow::Error) -> u8 {
    let status = error.chain().find_map(|cause| cause.downcast_ref::<Status>());
    match (error.downcast_ref(), status.map(Status::code)) {
        (Some(Exit::Attention(_)), _) => ATTENTION,
        (Some(Exit::NotFound(_)), _) | (_, Some(Code::NotFound)) => NOT_FOUND,
        (_, Some(Code::Unavailable | Code::DeadlineExceeded)) => UNREACHABLE,
        (_, Some(Code::Unauthenticated | Code::PermissionDenied)) => DENIED,
        _ => FAILED,
    }
}

/// The error and its causes, each said once.
fn one_line(error: &anyhow::Error) -> String {
    let mut line = String::new();
    for cause in error.chain() {
        let text = match cause.downcast_ref::<Status>() {
            Some(status) if status.code() == Code::Unauthenticated => {
                format!("{} (see --token-file and CHUNKHERD_TOKEN)", status.message())
            }
            Some(status) if status.message().is_empty() => status.code().to_string(),
            Some(status) => status.message().to_owned(),
            None => cause.to_string(),
        };
        if !line.contains(&text) {
            line += if line.is_empty() { "" } else { ": " };
            line += &text;
        }
    }
    line
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_refused_call_shows_its_message_and_sets_the_code() {
        let error = anyhow::Error::from(Status::not_found("no such chunk")).context("explaining");
        assert_eq!(one_line(&error), "explaining: no such chunk");
        assert_eq!(code(&error), NOT_FOUND);
    }
}
