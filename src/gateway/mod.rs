//! The bundled HTTP router.
