//! One declaration for each key: its field, default, shape, description, reader and printer.

use std::path::Path;

use toml::{
    Spanned,
    de::{DeTable, DeValue},
};

use super::{
    print::Lines,
    read::{
        reader::Reader,
        walk::{Table, Value},
    },
    shape::{Absent, Key, Shape},
};

/// What [`section!`] implements.
pub(super) trait Section: Sized {
    /// What the keys need to know beyond their own values.
    type Context<'a>;
    const KEYS: &'static [Key];

    /// Why `key` cannot work here, as `"cause; fix"`.
    fn misfit(context: &Self::Context<'_>, key: &str) -> Option<String>;

    /// A value with an error is replaced by its default, so that reading goes on. `None` if one
    /// has no default.
    fn read_values(table: Table, context: &Self::Context<'_>) -> Option<Self>;

    /// Every key that fits, for `--print`.
    fn lines(&self, context: &Self::Context<'_>) -> Lines;

    fn refuse_misfits(table: Table, context: &Self::Context<'_>) {
        for key in Self::KEYS.iter().filter(|key| table.has(key.name)) {
            if let Some(message) = Self::misfit(context, key.name) {
                table.refuse(key.name, message);
            }
        }
    }

    fn read_keys(table: Table, context: &Self::Context<'_>) -> Option<Self> {
        Self::refuse_misfits(table, context);
        Self::read_values(table, context)
    }
}

/// The defaults as a parsed table, so that they are read just as the file's values are.
pub(super) fn defaults(keys: &[Key]) -> DeTable<'static> {
    let entry = |key: &Key| match key.absent {
        Absent::Default(literal) => Some((
            Spanned::new(0..0, key.name.into()),
            DeValue::parse(literal).expect("a default is a TOML literal"),
        )),
        _ => None,
    };
    keys.iter().filter_map(entry).collect()
}

/// What an empty table means, for a section that requires no key.
pub(super) fn read_empty<T>(shape: &'static Shape, read: impl FnOnce(Table) -> Option<T>) -> T {
    let empty = Spanned::new(0..0, DeValue::Table(DeTable::new()));
    let reader = Reader::new(&empty, shape, Path::new("/"));
    read(Value::root_of(&reader).as_empty_table()).expect("no key is required")
}

/// Declares a struct whose fields are the keys of a table, and implements [`Section`] for it.
///
/// ```text
/// /// The description in the schema.
/// field [as "key"]: Type = DEFAULT, SHAPE [, fits F] [, read |table, context| R] [, print |this, context| P];
/// ```
///
/// - `DEFAULT` is a string that holds a TOML literal, or `Unset`, `Computed` or `Required`.
/// - `F` takes the context, and objects where the key cannot work. The reader then refuses the
///   key and the printer leaves it out.
/// - `R` gives `Option<Type>` in place of the type's own `Read`, and `P` something to print in
///   place of the field.
///
/// A `with` block adds fields that are no single key. Rules across keys are written by hand,
/// around the call of `read_keys`.
macro_rules! section {
    (
        $(#[$meta:meta])*
        $vis:vis struct $name:ident $(in $context:ident)? {$(
            $(#[doc = $about:literal])+
            $field:ident $(as $key:literal)?: $type:ty = $absent:tt, $shape:expr
            $(, fits $fits:expr)?
            $(, read |$table:pat_param, $read_context:pat_param| $read:expr)?
            $(, print |$this:pat_param, $print_context:pat_param| $print:expr)?;
        )+}
        $(with {$(
            $(#[$extra_meta:meta])*
            $extra:ident: $extra_type:ty = |$extra_table:pat_param, $extra_context:pat_param| $extra_read:expr;
        )+})?
    ) => {
        $(#[$meta])*
        #[derive(Clone, Debug, PartialEq)]
        $vis struct $name {
            $($(#[doc = $about])+ pub $field: $type,)+
            $($($(#[$extra_meta])* pub $extra: $extra_type,)+)?
        }

        const _: () = {
            use $crate::config::{print, read::walk, section, shape};

            type Cx<'a> = section!(@either [$($context<'a>)?] [()]);
            #[allow(dead_code, reason = "a section may have no defaults")]
            static DEFAULTS: std::sync::LazyLock<toml::de::DeTable<'static>> =
                std::sync::LazyLock::new(|| section::defaults(<$name as section::Section>::KEYS));

            impl section::Section for $name {
                type Context<'a> = Cx<'a>;

                const KEYS: &'static [shape::Key] = &[$(shape::Key {
                    name: section!(@name $field $($key)?),
                    shape: $shape,
                    absent: section!(@absent $absent),
                    about: concat!($($about),+).trim_ascii(),
                }),+];

                fn misfit(_context: &Cx<'_>, key: &str) -> Option<String> {
                    $(if key == section!(@name $field $($key)?) {
                        return section!(@either [$(section::ask(_context, $fits))?] [None]);
                    })+
                    None
                }

                fn read_values(table: walk::Table, _context: &Cx<'_>) -> Option<Self> {
                    $(
                        let read = |table: walk::Table| -> Option<$type> {
                            section!(@either [$({
                                let ($table, $read_context) = (table, _context);
                                $read
                            })?] [table.get(section!(@name $field $($key)?))])
                        };
                        let $field = read(table);
                        let $field = section!(@fall_back $absent, $field, read(table.with(&DEFAULTS)));
                    )+
                    $($(
                        let ($extra_table, $extra_context) = (table, _context);
                        let $extra = $extra_read;
                    )+)?
                    Some(Self { $($field: $field?,)+ $($($extra: $extra?,)+)? })
                }

                fn lines(&self, context: &Cx<'_>) -> print::Lines {
                    let mut lines = print::Lines::default();
                    let mut keys = <Self as section::Section>::KEYS.iter();
                    $(if let Some(key) = keys.next()
                        && Self::misfit(context, key.name).is_none()
                    {
                        lines.put(key, &section!(@either [$({
                            let ($this, $print_context) = (self, context);
                            $print
                        })?] [self.$field]));
                    })+
                    lines
                }
            }
        };
    };
    (@either [] [$($otherwise:tt)+]) => { $($otherwise)+ };
    (@either [$($given:tt)+] $otherwise:tt) => { $($given)+ };
    (@name $field:ident) => { stringify!($field) };
    (@name $field:ident $key:literal) => { $key };
    (@absent $kind:ident) => { shape::Absent::$kind };
    (@absent $literal:literal) => { shape::Absent::Default($literal) };
    (@fall_back Unset, $found:ident, $default:expr) => { Some($found.unwrap_or_default()) };
    (@fall_back $kind:ident, $found:ident, $default:expr) => { $found };
    (@fall_back $literal:literal, $found:ident, $default:expr) => { $found.or_else(|| $default) };
}
pub(super) use section;

/// Calls a `fits` clause. As a function, it gives a closure's parameter its type.
pub(super) fn ask<C>(context: &C, fits: impl FnOnce(&C) -> Option<String>) -> Option<String> {
    fits(context)
}
