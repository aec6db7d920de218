//! Parses the command line. A flag overrides a variable, and a variable overrides the config file.

use std::io::{self, Write};
use std::path::PathBuf;

use anyhow::Result;
use clap::parser::ValueSource;
use clap::{Arg, ArgMatches, CommandFactory, FromArgMatches, Parser, Subcommand};
use ordino_repository::Location;
use serde_json::json;

use crate::cli::commands;
use crate::cli::config_file::{self, Values};
use crate::cli::output::Format;
use crate::cli::roles::Role;
use crate::cli::settings::ServeSettings;

/// Strictly serializable transactions over a store you already run.
#[derive(Parser)]
#[command(name = "ordino", version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
    /// Print JSON, one object a line: results, errors, and a server's log
    #[arg(long, global = true, display_order = 900)]
    json: bool,
}

#[derive(Subcommand)]
enum Command {
    #[command(flatten)]
    Server(Role),
    /// Print the settings that a server would run with, with secrets hidden. The default server is `serve`
    #[command(args_conflicts_with_subcommands = true)]
    Config {
        #[command(subcommand)]
        role: Option<Role>,
        #[command(flatten)]
        serve: Box<ServeSettings>,
    },
    #[command(flatten)]
    Other(commands::Command),
    /// Print the script that completes these commands in a shell
    Completions {
        /// For example: source <(ordino completions bash)
        shell: clap_complete::Shell,
    },
}

/// What the command line asks for.
#[allow(clippy::large_enum_variant, reason = "a process makes one")]
pub(crate) enum Task {
    Server(Role),
    Command(commands::Command),
    Print(String),
}

/// Sets `format` as early as possible. Exits the process on a usage error, and after `--help`.
pub(crate) fn parse(format: &mut Format) -> Result<Task> {
    let mut command = Cli::command();
    // This pass also serves `--help`, which would otherwise show the file's values as defaults.
    let mut matches = matches_or_exit(&command);
    if matches.get_flag("json") {
        *format = Format::Json;
    }
    let mut file = Values::new();
    if let Ok(Some(path)) = innermost(&command, &matches).1.try_get_one::<PathBuf>("config") {
        let servers = command.get_subcommands().filter(|sub| Role::has_subcommand(sub.get_name()));
        file = config_file::read(path, &servers.flat_map(settings).cloned().collect::<Vec<_>>())?;
        command = with_defaults(command, &file);
        matches = matches_or_exit(&command);
    }
    Ok(match Cli::from_arg_matches(&matches)?.command {
        Command::Server(mut role) => {
            if let Some(node) = role.node_mut() {
                let source = innermost(&command, &matches).1.value_source("history");
                node.is_history_given =
                    source != Some(ValueSource::DefaultValue) || file.contains_key("history");
            }
            *format = role.common().log_format.max(*format);
            Task::Server(role)
        }
        Command::Other(command) => Task::Command(command),
        Command::Config { .. } => {
            for warning in unknown_variables() {
                let _ = writeln!(io::stderr(), "warning: {warning}");
            }
            Task::Print(describe(innermost(&command, &matches), &file, *format)?)
        }
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut command, "ordino", &mut script);
            Task::Print(String::from_utf8(script)?)
        }
    })
}

/// A warning for each `ORDINO_*` variable that no command reads. A misspelt setting would otherwise
/// be ignored in silence.
pub(crate) fn unknown_variables() -> Vec<String> {
    fn known(command: &clap::Command) -> Vec<String> {
        let own =
            command.get_arguments().filter_map(|flag| Some(flag.get_env()?.to_str()?.to_owned()));
        own.chain(command.get_subcommands().flat_map(known)).collect()
    }
    let mut known = known(&Cli::command());
    // `ordino lock` sets this for its command, which may run `ordino` itself.
    known.push("ORDINO_FENCE".into());
    let names = std::env::vars_os().map(|(name, _)| name.to_string_lossy().into_owned());
    let unknown = names.filter(|name| name.starts_with("ORDINO_") && !known.contains(name));
    // Kubernetes sets these for a service whose name starts with `ordino`.
    let is_of_service = |name: &str| {
        name.contains("_SERVICE_") || name.ends_with("_PORT") || name.contains("_PORT_")
    };
    let warning = |name: String| {
        let distance = |known: &&String| strsim::damerau_levenshtein(known, &name);
        let nearest = known.iter().min_by_key(distance).filter(|nearest| distance(nearest) <= 3);
        let hint = nearest.map_or(String::new(), |nearest| format!("; did you mean {nearest}?"));
        format!("the variable {} is not a setting, and is ignored{hint}", name.escape_debug())
    };
    unknown.filter(|name| !is_of_service(name)).map(warning).collect()
}

fn matches_or_exit(command: &clap::Command) -> ArgMatches {
    command.clone().try_get_matches().unwrap_or_else(|error| {
        // `clap` prints an unexpected argument in its error, and a URL may hold a password.
        let arguments: Vec<_> =
            std::env::args_os().map(|word| word.to_string_lossy().into_owned()).collect();
        let urls = arguments.iter().filter(|word| {
            word.contains("://") && ["@", "pass", "token"].iter().any(|it| word.contains(it))
        });
        let urls = urls.map(|word| {
            word.strip_prefix("--")
                .and_then(|flag| flag.split_once('='))
                .map_or(&**word, |(_, url)| url)
        });
        let hidden = urls.fold(error.to_string(), |text, url| text.replace(url, "<a URL>"));
        if hidden == error.to_string() {
            error.exit();
        }
        let _ = write!(io::stderr(), "{hidden}");
        std::process::exit(error.exit_code());
    })
}

fn innermost<'a>(
    command: &'a clap::Command,
    matches: &'a ArgMatches,
) -> (&'a clap::Command, &'a ArgMatches) {
    let inner = matches
        .subcommand()
        .and_then(|(name, matches)| Some((command.find_subcommand(name)?, matches)));
    inner.map_or((command, matches), |(command, matches)| innermost(command, matches))
}

fn settings(command: &clap::Command) -> impl Iterator<Item = &Arg> {
    command.get_arguments().filter(|flag| flag.get_env().is_some() && flag.get_id() != "config")
}

/// Makes the file's values the flags' defaults. Each role uses only the keys that match its flags, so one
/// file can serve every role.
fn with_defaults(command: clap::Command, file: &Values) -> clap::Command {
    let from_file = |flag: Arg| match file.get(flag.get_id().as_str()) {
        Some(value) => flag.default_value(value),
        None => flag,
    };
    command.mut_args(from_file).mut_subcommands(|subcommand| with_defaults(subcommand, file))
}

/// The settings as a config file, each with its source.
fn describe(
    (command, matches): (&clap::Command, &ArgMatches),
    file: &Values,
    format: Format,
) -> Result<String> {
    let mut text = String::new();
    for flag in settings(command) {
        let name = flag.get_id().as_str();
        let Some(value) = matches.get_raw(name).and_then(|mut values| values.next()) else {
            text += &format
                .line(|| format!("# {name} is not set"), || json!({ "name": name, "value": null }));
            continue;
        };
        let value = match value.to_string_lossy() {
            url if name == "repository" => url.parse::<Location>()?.to_string(),
            value => value.into_owned(),
        };
        let source = match matches.value_source(name) {
            Some(ValueSource::CommandLine) => "flag".into(),
            Some(ValueSource::EnvVariable) => flag.get_env().unwrap_or_default().to_string_lossy(),
            _ if file.contains_key(name) => "file".into(),
            _ => "default".into(),
        };
        text += &format.line(
            || format!("{:47} # {source}", format!("{name} = {}", toml::Value::from(&*value))),
            || json!({ "name": name, "value": value, "source": source }),
        );
    }
    Ok(text)
}
