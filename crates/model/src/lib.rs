//! The cluster model. It knows no guest.
