//! A file or its text to a `Config`.

use std::{path::Path, thread};

use super::{
    environment::Environment,
    error::{Error, Problem},
    file::{Config, FILE},
    lint,
    read::{reader::Reader, syntax, walk::Value},
    text::{Latin1Bytes, read_and_guess},
    warnings::{Source, Warnings},
};

const MAX_FILE_SIZE: u64 = 64 << 20;
/// The parser bounds nested brackets and dotted keys at 80 each, but together they reach 6,400
/// levels, which are freed recursively. Only the pages that are touched cost memory.
const STACK_SIZE: usize = 16 << 20;

/// Reads and checks the file at `path`, but none of the files that it names.
pub fn load(path: &Path) -> Result<Config, Error> {
    let (text, guessed) = read_and_guess(path, MAX_FILE_SIZE).map_err(whole_file)?;
    read(&text, path, Some(&guessed))
}

/// `path` names the file in errors, and relative paths start from its folder.
pub fn parse(text: &str, path: &Path) -> Result<Config, Error> {
    read(text, path, None)
}

fn read(text: &str, path: &Path, guessed: Option<&Latin1Bytes>) -> Result<Config, Error> {
    let name = path.display().to_string();
    let cannot = |error| whole_file(format!("cannot read {name}: {error}"));
    let file = std::path::absolute(path).map_err(cannot)?;
    let text = text.strip_prefix('\u{feff}').unwrap_or(text);
    let read = || {
        let mut root = syntax::parse(text, &name)?;
        let (environment, unfilled) = Environment::expand(&mut root);
        let mut reader = Reader::new(&root, &FILE, file.parent().unwrap_or(&file));
        reader.environment = environment;
        if !unfilled.is_empty() {
            // Any other error could be a mere consequence.
            Value::root_of(&reader).visit_strings("", &mut |_, value| {
                (unfilled.get(&value.span().start).iter()).for_each(|error| value.fail(error));
            });
            return Err(Error::new(reader.errors(text, &name)));
        }
        let config = Value::root_of(&reader).table().and_then(Config::read);
        let Some(mut config) = config.filter(|_| reader.is_sound()) else {
            return Err(Error::new(reader.errors(text, &name)));
        };
        if config.state_file.as_ref() == Some(&file) {
            let fix = "name a file of its own, such as \"state.json\"";
            return Err(whole_file(format!(
                "{name}: state_file is this file itself; {fix}"
            )));
        }
        lint::run(Value::root_of(&reader), &config, guessed);
        let paths = reader.paths.take();
        let source = (!paths.is_empty()).then(|| Source {
            name: name.clone(),
            text: text.into(),
            paths,
        });
        config.warnings = Warnings::new(reader.warnings(text, &name), source);
        config.environment = reader.environment;
        Ok(config)
    };
    thread::scope(|scope| {
        let builder = thread::Builder::new()
            .name("config".into())
            .stack_size(STACK_SIZE);
        let reading = builder.spawn_scoped(scope, read).map_err(cannot)?;
        reading
            .join()
            .unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    })
}

fn whole_file(message: String) -> Error {
    Error::new(vec![Problem::new("", &message, None)])
}
