//! The bundled worker.
