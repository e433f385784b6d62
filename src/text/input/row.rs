//! One record, as every format hands it over.

/// One value, with the unit that its column's name gives (or nothing).
pub struct Cell {
    pub text: String,
    pub unit: String,
}

pub struct Row<const N: usize> {
    pub line: u64,
    /// One for each wanted column, unless it is absent or empty.
    pub cells: [Option<Cell>; N],
}
