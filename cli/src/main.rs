//! `larder`: the cache without a cluster, and the tools for one.

mod check;
mod cluster;
mod harper;
mod invalidate;
mod manifests;
mod refresh;
mod run;
mod sidecars;
mod user;

use std::process::ExitCode;

use clap::{Parser, Subcommand};

/// An HTTP cache for Kubernetes workloads.
#[derive(Parser)]
#[command(name = "larder", version)]
struct Arguments {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run the cache without a cluster, from the same manifests.
    Run(run::Options),
    /// Validate manifests, without a cluster.
    Check(check::Options),
    /// Invalidate entries in a cluster.
    Invalidate(invalidate::Options),
    /// Fetch the rules' refresh URLs now.
    Refresh(refresh::Options),
    /// Turn another cache's files into manifests.
    #[command(subcommand)]
    Import(Import),
    /// Print a line for the list of users. The password comes from standard input.
    User(user::Options),
}

#[derive(Subcommand)]
enum Import {
    /// From Harper's site cache.
    Harper(harper::Options),
}

fn main() -> ExitCode {
    let result = match Arguments::parse().command {
        Command::Run(options) => run::run(options),
        Command::Check(options) => check::run(&options),
        Command::Invalidate(options) => cluster::block_on(invalidate::run(options)),
        Command::Refresh(options) => cluster::block_on(refresh::run(options)),
        Command::Import(Import::Harper(options)) => harper::run(&options),
        Command::User(options) => user::run(&options),
    };
    match result {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        }
    }
}

/// Prints a line. A reader that has gone away, as `head` does, is no reason to panic.
#[macro_export]
macro_rules! say {
    ($($text:tt)*) => {{
        use std::io::Write;
        let _ = writeln!(std::io::stdout(), $($text)*);
    }};
}

/// Such as `1 rule` or `2 rules`.
fn counted(count: usize, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}
