//! `larder`: the cache without a cluster, and the tools for one.

mod check;
mod cluster;
mod entry;
mod explain;
mod harper;
mod invalidate;
mod manifests;
mod output;
mod query;
mod refresh;
mod run;
mod sidecars;
mod status;
mod user;

use std::process::ExitCode;

use clap::{CommandFactory, Parser, Subcommand};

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
    /// Show the origin, the rule and the key for a URL, and why other rules lose.
    Explain(explain::Options),
    /// Show the sidecars, how each rule is doing, and what is wrong.
    Status(status::Options),
    /// Run SQL over the entries in the sidecars' memory.
    Query(query::Options),
    /// Show or delete one entry.
    #[command(subcommand)]
    Entry(entry::Command),
    /// Invalidate entries in a cluster.
    Invalidate(invalidate::Options),
    /// Fetch the rules' refresh URLs now.
    Refresh(refresh::Options),
    /// Turn another cache's files into manifests.
    #[command(subcommand)]
    Import(Import),
    /// Print a line for the list of users. The password comes from standard input.
    User(user::Options),
    /// Print a script that completes larder's commands.
    Completions { shell: clap_complete::Shell },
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
        Command::Explain(options) => cluster::block_on(explain::run(options)),
        Command::Status(options) => cluster::block_on(status::run(options)),
        Command::Query(options) => cluster::block_on(query::run(options)),
        Command::Entry(command) => cluster::block_on(entry::run(command)),
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Arguments::command(), "larder", &mut script);
            say!("{}", String::from_utf8_lossy(&script));
            Ok(())
        }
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
