//! The HTTP middleware, against servers on loopback.

mod challenges;
mod connections;
mod generated;
mod redirects;
mod requests;
mod site;
mod uploads;
