//! Outside the crate, the contract's messages have no struct literals.

/// A message with these fields set, and the others at their defaults.
macro_rules! message {
    ($($kind:ident)::+ { $($field:ident $(: $value:expr)?),* $(,)? }) => {{
        #[allow(unused_mut, reason = "a message may have no field")]
        let mut message = $($kind)::+::default();
        $(message.$field = message!(@value $field $($value)?);)*
        message
    }};
    (@value $field:ident) => { $field };
    (@value $field:ident $value:expr) => { $value };
}
