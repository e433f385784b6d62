//! The rule for IDs, and the error for any field that breaks the contract.

pub const MAX_ID_BYTES: usize = 1024;

/// A field that breaks the contract.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{field} {problem}")]
pub struct BadField {
    pub field: String,
    pub problem: String,
}

impl BadField {
    pub fn new(field: impl Into<String>, problem: impl Into<String>) -> Self {
        Self { field: field.into(), problem: problem.into() }
    }

    /// Names the field by its path from the element `list[index]`.
    pub fn within(self, list: &str, index: usize) -> Self {
        let dot = if self.field.is_empty() { "" } else { "." };
        Self { field: format!("{list}[{index}]{dot}{}", self.field), ..self }
    }
}

/// How some text breaks the rule for IDs: 1 to 1,024 bytes without control characters.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum IdFlaw {
    #[error("is empty")]
    Empty,
    #[error("has {0} bytes, and the limit is {MAX_ID_BYTES}")]
    Long(usize),
    #[error("has a control character")]
    Control,
}

impl IdFlaw {
    pub fn find(id: &str) -> Option<Self> {
        let printable_ascii = id.bytes().fold(true, |all, byte| all & matches!(byte, b' '..=b'~'));
        match id.len() {
            0 => Some(Self::Empty),
            bytes if bytes > MAX_ID_BYTES => Some(Self::Long(bytes)),
            _ => (!printable_ascii && id.contains(char::is_control)).then_some(Self::Control),
        }
    }
}

pub fn check_id(field: &str, id: &str) -> Result<(), BadField> {
    IdFlaw::find(id).map_or(Ok(()), |flaw| Err(BadField::new(field, flaw.to_string())))
}
