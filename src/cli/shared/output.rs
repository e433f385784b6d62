//! Standard output: lines, tables and JSON.

use std::{
    borrow::Cow,
    fmt::Display,
    io::{self, Write},
};

use anyhow::Context;
use comfy_table::{CellAlignment, presets};
use prost_reflect::{DescriptorPool, DynamicMessage, SerializeOptions};

use crate::api::FILE_DESCRIPTOR_SET;

/// Standard output was closed, as by `| head`. The command stops, and counts as done.
#[derive(Debug, thiserror::Error)]
#[error("standard output was closed")]
pub struct ReaderLeft;

/// Prints `text` and a newline. Unlike `println!`, it doesn't panic on a closed pipe.
pub fn line(text: impl Display) -> anyhow::Result<()> {
    writeln!(io::stdout().lock(), "{text}").map_err(|error| match error.kind() {
        io::ErrorKind::BrokenPipe => ReaderLeft.into(),
        _ => anyhow::Error::from(error).context("cannot write to standard output"),
    })
}

/// A line beside the result, on standard error. It may hold text from outside.
pub fn note(text: impl Display) -> anyhow::Result<()> {
    Ok(writeln!(io::stderr(), "{}", safe(&text.to_string()))?)
}

pub fn json(value: &impl serde::Serialize) -> anyhow::Result<()> {
    // JSON escapes only the ASCII controls, and terminals obey some others too.
    let mut text = String::new();
    for character in serde_json::to_string_pretty(value)?.chars() {
        if is_unsafe(character) && character != '\n' {
            text += &format!("\\u{:04x}", u32::from(character));
        } else {
            text.push(character);
        }
    }
    line(text)
}

/// Prints a message as JSON: every field, under its name in the `.proto` file.
pub fn message<M: prost::Name>(message: &M) -> anyhow::Result<()> {
    let descriptor = DescriptorPool::decode(FILE_DESCRIPTOR_SET)?
        .get_message_by_name(&M::full_name())
        .context("the message is not part of the contract")?;
    let options = SerializeOptions::new()
        .use_proto_field_name(true)
        .skip_default_fields(false)
        .stringify_64_bit_integers(false);
    let message = DynamicMessage::decode(descriptor, message.encode_to_vec().as_slice())?;
    json(&message.serialize_with_options(serde_json::value::Serializer, &options)?)
}

/// Text from outside, with whatever a terminal would obey written as an escape.
pub fn safe(text: &str) -> Cow<'_, str> {
    if !text.contains(is_unsafe) {
        return text.into();
    }
    let shown = |c: char| if is_unsafe(c) { c.escape_default().to_string() } else { c.into() };
    text.chars().map(shown).collect::<String>().into()
}

/// Controls, line separators, and the marks that reorder text.
fn is_unsafe(character: char) -> bool {
    character.is_control()
        || matches!(character, '\u{200e}' | '\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// Prints labelled lines, with every value made [`safe`].
pub fn facts(facts: impl IntoIterator<Item = (&'static str, String)>) -> anyhow::Result<()> {
    facts
        .into_iter()
        .try_for_each(|(label, value)| line(format_args!("{label:<10}{}", safe(&value))))
}

/// Prints aligned columns with every cell made [`safe`]. A heading that starts with `>` puts its
/// column flush right.
pub fn table<const N: usize>(
    headings: [&str; N],
    rows: impl IntoIterator<Item = [String; N]>,
) -> anyhow::Result<()> {
    let mut table = comfy_table::Table::new();
    table.load_style(presets::NOTHING).set_header(headings.map(|h| h.trim_start_matches('>')));
    for row in rows {
        table.add_row(row.iter().map(|cell| safe(cell)));
    }
    for (column, heading) in table.column_iter_mut().zip(headings) {
        column.set_padding((0, 2));
        if heading.starts_with('>') {
            column.set_cell_alignment(CellAlignment::Right);
        }
    }
    line(table.trim_fmt())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn text_from_outside_cannot_steer_the_terminal() {
        assert_eq!(safe("données/块 1"), "données/块 1");
        assert_eq!(safe("a\x1b[2J\n\u{9b}\u{202e}"), r"a\u{1b}[2J\n\u{9b}\u{202e}");
    }
}
